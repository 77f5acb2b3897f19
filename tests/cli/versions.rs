//! Versions rise whenever the content under a name changes.
