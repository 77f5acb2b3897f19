//! Sending from other file systems.
