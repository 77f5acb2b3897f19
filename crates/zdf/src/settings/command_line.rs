//! Laying flags over a configuration file.

use std::marker::PhantomData;
use std::path::PathBuf;

use clap::parser::ValueSource;
use clap::{ArgMatches, Args, Command, CommandFactory, FromArgMatches, Parser};

use super::{SettingsError, config};

/// A parsed command line for the settings `S`. It remembers which flags were given, so that they
/// can be laid over the configuration file anew at each reload.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CommandLine<S> {
    matches: ArgMatches,
    settings: PhantomData<S>,
}

impl<S: Parser> CommandLine<S> {
    /// The defaults, overridden by the file, overridden by the flags.
    pub(super) fn merged(&self) -> Result<S, SettingsError> {
        let Some(path) = self.matches.get_one::<PathBuf>("config") else {
            return Ok(S::from_arg_matches(&self.matches)?);
        };
        let command = S::command();
        let mut settings = S::from_arg_matches(&config::read(path, &command)?)?;

        let given = |id| self.matches.value_source(id) == Some(ValueSource::CommandLine);
        let overrides = |id| match id {
            // These two are one setting: either flag replaces both keys.
            "quiet" | "verbose" => given("quiet") || given("verbose"),
            _ => given(id),
        };
        let mut flags = self.matches.clone();
        for id in command.get_arguments().map(|arg| arg.get_id().as_str()) {
            if !overrides(id) {
                flags.try_clear_id(id).expect("the id is the command's own");
            }
        }
        settings.update_from_arg_matches(&flags)?;
        Ok(settings)
    }
}

impl<S: Parser> Parser for CommandLine<S> {}

impl<S: Parser> CommandFactory for CommandLine<S> {
    fn command() -> Command {
        S::command()
    }

    fn command_for_update() -> Command {
        S::command_for_update()
    }
}

impl<S: Args> Args for CommandLine<S> {
    fn augment_args(command: Command) -> Command {
        S::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        S::augment_args_for_update(command)
    }
}

impl<S> FromArgMatches for CommandLine<S> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self { matches: matches.clone(), settings: PhantomData })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.matches = matches.clone();
        Ok(())
    }
}
