//! Man pages and shell completions, generated from the command lines' definitions.

use std::path::Path;
use std::{fs, io};

use clap::CommandFactory;
use clap_complete::Shell;

use crate::settings::{RecvArgs, SendArgs, ToolArgs};

/// Writes `man/`, `bash/`, `fish/` and `zsh/` under `folder`.
pub(crate) fn write(folder: &Path) -> io::Result<()> {
    let subfolder = |name: &str| {
        let path = folder.join(name);
        fs::create_dir_all(&path).map(|()| path)
    };
    // The page of `zdf send` has the name of zdf-send's, which comes later and replaces it.
    for mut command in [ToolArgs::command(), SendArgs::command(), RecvArgs::command()] {
        clap_mangen::generate_to(command.clone(), subfolder("man")?)?;
        let name = command.get_name().to_owned();
        for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
            clap_complete::generate_to(shell, &mut command, &name, subfolder(&shell.to_string())?)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_gets_a_page_and_completions_with_its_flags() {
        let folder = tempfile::tempdir().unwrap();
        write(folder.path()).unwrap();
        for (file, word) in [
            ("man/zdf-send.1", "redundancy"),
            ("man/zdf-recv.1", "overwrite"),
            ("man/zdf.1", "keygen"),
            ("man/zdf-listen.1", "interface"),
            ("bash/zdf-send.bash", "--redundancy"),
            ("fish/zdf-recv.fish", "overwrite"),
            ("man/zdf-udp-sender.1", "portbase"),
            ("bash/zdf.bash", "--redundancy"),
            ("zsh/_zdf", "keygen"),
        ] {
            assert!(fs::read_to_string(folder.path().join(file)).unwrap().contains(word), "{file}");
        }
    }
}
