fn main() {
    // `sqlx::migrate!` embeds this folder, and cannot tell Cargo about new files in it.
    println!("cargo:rerun-if-changed=migrations");
}
