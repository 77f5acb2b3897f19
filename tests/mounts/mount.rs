//! File systems that a test mounts, and that go away with it.
