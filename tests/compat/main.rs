//! This release together with the earlier ones.
