//! Which transfer a single run takes, and how its host is counted.
