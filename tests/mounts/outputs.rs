//! Receiving onto other file systems.
