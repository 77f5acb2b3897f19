//! What `--check` prints: the settings as they were understood, in a form that reads back the same.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Serialize, Serializer};
use zdf_engine::{Compress, Group, InterfaceChoice, Profile, Rate, RatePolicy, escaped};

use super::quantity::{write_duration, write_rate};

/// The settings as a configuration file, or as one `settings` event. Ends with a newline.
pub(super) fn render(settings: &impl Serialize, json: bool) -> String {
    #[derive(Serialize)]
    #[serde(tag = "event", rename = "settings")]
    struct Event<S> {
        #[serde(flatten)]
        settings: S,
    }

    const FLAT: &str = "settings are text, numbers and lists of text";
    if json {
        serde_json::to_string(&Event { settings }).expect(FLAT) + "\n"
    } else {
        toml::to_string(settings).expect(FLAT)
    }
}

/// A value that is shown the way an operator would type it.
pub(super) trait Spelled {
    fn spelled(&self) -> impl Serialize;
}

/// For `#[serde(serialize_with)]`.
pub(super) fn spelled<S: Serializer>(value: &impl Spelled, to: S) -> Result<S::Ok, S::Error> {
    value.spelled().serialize(to)
}

impl<T: Spelled> Spelled for Option<T> {
    fn spelled(&self) -> impl Serialize {
        self.as_ref().map(T::spelled)
    }
}

impl<T: Spelled> Spelled for Vec<T> {
    fn spelled(&self) -> impl Serialize {
        self.iter().map(T::spelled).collect::<Vec<_>>()
    }
}

impl Spelled for OsString {
    fn spelled(&self) -> impl Serialize {
        as_text(self)
    }
}

impl Spelled for PathBuf {
    /// Absolute, since a relative path would mean another place in another folder's file.
    fn spelled(&self) -> impl Serialize {
        let absolute = std::path::absolute(self).ok().filter(|_| self.as_os_str() != "-");
        as_text(absolute.as_ref().unwrap_or(self).as_os_str())
    }
}

/// Neither TOML nor JSON can hold bytes that are not UTF-8, so those are shown as `\xff`.
fn as_text(name: &OsStr) -> String {
    name.to_str().map_or_else(|| escaped(name.as_bytes()).to_string(), String::from)
}

impl Spelled for Group {
    fn spelled(&self) -> impl Serialize {
        self.to_string()
    }
}

impl Spelled for InterfaceChoice {
    fn spelled(&self) -> impl Serialize {
        self.to_string()
    }
}

impl Spelled for Duration {
    fn spelled(&self) -> impl Serialize {
        write_duration(*self)
    }
}

impl Spelled for Rate {
    fn spelled(&self) -> impl Serialize {
        write_rate(*self)
    }
}

impl Spelled for RatePolicy {
    fn spelled(&self) -> impl Serialize {
        match *self {
            Self::Auto => "auto".into(),
            Self::Max => "max".into(),
            Self::Fixed(rate) => write_rate(rate),
        }
    }
}

impl Spelled for Compress {
    fn spelled(&self) -> impl Serialize {
        match self {
            Self::On => "on",
            Self::Off => "off",
            _ => "auto",
        }
    }
}

impl Spelled for Profile {
    fn spelled(&self) -> impl Serialize {
        match self {
            Self::Fast => "fast",
            Self::Paper => "paper",
        }
    }
}
