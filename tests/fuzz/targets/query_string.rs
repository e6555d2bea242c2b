#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| tenantry_router::internal::check_query_string(text));
