//! What a person at a terminal sees, and the hints for common mistakes.
