//! Delivery to standard output.
