//! What a sender leaves out.
