//! Which transfer a receiver takes when it takes only one.
