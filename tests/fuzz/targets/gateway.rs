#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tenantry_gateway::check_input(input));
