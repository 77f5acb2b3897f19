//! Parsers for the flags whose values are names, addresses and whole numbers.

use std::ffi::OsString;
use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::str::FromStr;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use zdf_engine::{Compress, Profile};

use super::error::{BadValue, refuse};

/// The longest file name that Linux file systems take.
const MAX_NAME_BYTES: usize = 255;

pub(super) fn transfer_name(name: OsString) -> Result<OsString, BadValue> {
    match name.as_bytes() {
        b"" | b"." | b".." => refuse("it must be the name of a file"),
        b".zdf" => refuse("receivers keep their work in progress under that name"),
        bytes if bytes.contains(&b'/') => refuse("a name cannot hold /; receivers pick the folder"),
        bytes if bytes.len() > MAX_NAME_BYTES => refuse("a name is at most 255 bytes long"),
        _ => Ok(name),
    }
}

pub(super) fn profile() -> impl TypedValueParser<Value = Profile> {
    PossibleValuesParser::new(["fast", "paper"])
        .map(|name| if name.eq_ignore_ascii_case("paper") { Profile::Paper } else { Profile::Fast })
}

pub(super) fn compress() -> impl TypedValueParser<Value = Compress> {
    PossibleValuesParser::new(["auto", "on", "off"]).map(|name| match &*name.to_ascii_lowercase() {
        "on" => Compress::On,
        "off" => Compress::Off,
        _ => Compress::Auto,
    })
}

pub(super) fn whole<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, BadValue> + Clone
where
    T: FromStr + PartialOrd + Display + Clone,
{
    move |text| match text.trim().parse() {
        Ok(number) if range.contains(&number) => Ok(number),
        _ => refuse(format!("expected a whole number from {} to {}", range.start(), range.end())),
    }
}

/// The names are those of RFC 2474 (CS), 2597 (AF), 3246 (EF) and 8622 (LE).
pub(super) fn dscp(text: &str) -> Result<u8, BadValue> {
    match text.trim().to_ascii_uppercase().as_bytes() {
        b"LE" => Ok(1),
        b"EF" => Ok(46),
        [b'C', b'S', class @ b'0'..=b'7'] => Ok((class - b'0') << 3),
        [b'A', b'F', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
            Ok((class - b'0') << 3 | (drop - b'0') << 1)
        }
        _ => whole(0..=63)(text).or_else(|_| {
            refuse("expected 0 to 63 (a TOS byte divided by 4), or a name like LE, CS1, AF11 or EF")
        }),
    }
}

pub(super) fn listening_address(text: &str) -> Result<SocketAddr, BadValue> {
    text.trim().replace("localhost:", "127.0.0.1:").parse().or_else(|_| {
        refuse(
            "expected an address and a port: 127.0.0.1:9071 for this host alone, \
             0.0.0.0:9071 or [::]:9071 for every network",
        )
    })
}

pub(super) fn source_address(text: &str) -> Result<IpAddr, BadValue> {
    match text.trim().trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => Ok(address.to_canonical()),
        Err(_) => refuse("expected the sending host's IP address with no port, like 192.0.2.10"),
    }
}
