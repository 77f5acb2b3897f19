# Sourced by the scripts that build static files, from the root of the repository.

# The folder that `static_cargo` builds in. It has flags of its own, so it shares nothing.
static_folder=${CARGO_TARGET_DIR:-$PWD/target}/static

# static_cargo ARCH SUBCOMMAND [ARG...]: runs cargo for a release that is statically linked.
static_cargo() (
    arch=$1 subcommand=$2
    shift 2
    target=$arch-unknown-linux-gnu
    # With --target, these flags leave build scripts and procedural macros dynamically linked.
    flags='-C target-feature=+crt-static'
    # In a static file getrandom cannot look up its system call, and would need /dev/urandom.
    flags+=' --cfg getrandom_backend="linux_getrandom"'
    export RUSTFLAGS=$flags RUSTDOCFLAGS=$flags CARGO_PROFILE_RELEASE_STRIP=symbols
    set -- "$subcommand" --release --locked --target "$target" --target-dir "$static_folder/$arch" "$@"

    if [[ $arch != "$(uname -m)" ]]; then
        need "$arch-linux-gnu-gcc" "gcc-${arch/_/-}-linux-gnu and its libc6-dev-*-cross"
        export "CARGO_TARGET_${arch^^}_UNKNOWN_LINUX_GNU_LINKER=$arch-linux-gnu-gcc"
        export "CARGO_TARGET_${arch^^}_UNKNOWN_LINUX_GNU_RUNNER=qemu-$arch"
    fi
    if [[ -d $(rustc --print target-libdir --target "$target") ]]; then
        exec cargo "$@"
    fi
    # Debian's Rust comes with the source of the standard library, and can build it for any target.
    if [[ ! -x /usr/bin/cargo || ! -d /usr/lib/rustlib/src/rust/library ]]; then
        echo "Rust has no standard library for $arch. Run \`rustup target add $target\`," >&2
        echo "or install Debian's rustc-web, cargo-web and rust-web-src." >&2
        exit 1
    fi
    PATH=/usr/bin:$PATH RUSTC_BOOTSTRAP=1 exec cargo -Zbuild-std "$@"
)

# need COMMAND PACKAGE
need() {
    command -v "$1" >/dev/null || { echo "$1 is missing; install $2" >&2 && exit 1; }
}
