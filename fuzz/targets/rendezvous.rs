#![no_main]

libfuzzer_sys::fuzz_target!(|script: &[u8]| zdf_proto::fuzz::run(
    zdf_proto::fuzz::rendezvous,
    script
));
