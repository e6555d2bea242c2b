//! A masked copy of a Supabase tenant has its users, and none of their sessions, secrets or files.

use super::*;
use crate::masking::assert_nowhere_in;

const PROFILES: &str = "
    CREATE TABLE profiles (id uuid PRIMARY KEY REFERENCES auth.users, name text, avatar uuid REFERENCES storage.objects);
    COMMENT ON COLUMN profiles.name IS '@mask name';
    COMMENT ON COLUMN auth.users.raw_app_meta_data IS '@mask keep';
    COMMENT ON COLUMN auth.users.encrypted_password IS '@mask keep';";

#[tokio::test]
async fn a_masked_copy_has_users_and_none_of_their_secrets_or_files() {
    let stores = Stores::in_folder();
    let world = stores.start(Setup::default()).await;
    world.write("20240102000000_profiles.sql", PROFILES);
    world.migrate("--supabase").await.ok();
    let acme = Project::of(&world, "acme").await;
    let post = async |project: &Project<'_>, path: &str, body: Value| {
        Reply::to(project.request(Method::POST, &project.service_key, &format!("/auth/v1/{path}")).json(&body)).await
    };
    let email = "private@acme.test";
    let user =
        json!({ "email": email, "password": PASSWORD, "email_confirm": true, "user_metadata": { "name": "private" } });
    let id = text(&post(&acme, "admin/users", user).await.body["id"]);
    let session = post(&acme, "token?grant_type=password", json!({ "email": email, "password": PASSWORD })).await.body;
    upload(&acme, "private.png", "private").await;
    let rows = "INSERT INTO profiles SELECT u.id, 'private', o.id FROM auth.users u, storage.objects o;
                INSERT INTO auth.mfa_factors (id, user_id, factor_type, status, created_at, updated_at, secret)
                SELECT id, id, 'totp', 'unverified', now(), now(), 'private' FROM auth.users;
                SELECT realtime.send('{}', 'private', 'private')";
    world.session("acme --owner").await.batch_execute(rows).await.unwrap();

    assert_eq!(world.json("tenant clone acme copy --mask").await["warnings"], Value::Null);
    assert_eq!(stores.contents("main").len(), 1);
    for table in "auth.identities auth.sessions auth.refresh_tokens auth.mfa_factors storage.objects realtime.messages"
        .split(' ')
    {
        let sql = format!("SELECT count(*) FROM {table}");
        assert_eq!(
            [world.sql("acme --owner", &sql).await, world.sql("copy --owner", &sql).await],
            ["1", "0"],
            "{table}"
        );
    }
    let sql = "SELECT concat(encrypted_password, raw_user_meta_data, raw_app_meta_data ->> 'provider', avatar)
               FROM auth.users JOIN profiles USING (id)";
    assert_eq!(world.sql("copy --owner", sql).await, "{}email");

    let copy = Project::of(&world, "copy").await;
    let login =
        json!({ "email": world.sql("copy --owner", "SELECT email FROM auth.users").await, "password": PASSWORD });
    assert_eq!(post(&copy, "token?grant_type=password", login.clone()).await.status, 400);
    let refresh = json!({ "refresh_token": session["refresh_token"] });
    assert_eq!(post(&copy, "token?grant_type=refresh_token", refresh).await.status, 400);
    let set_password = copy.request(Method::PUT, &copy.service_key, &format!("/auth/v1/admin/users/{id}"));
    assert_eq!(Reply::to(set_password.json(&json!({ "password": PASSWORD }))).await.status, 200);
    assert_eq!(post(&copy, "token?grant_type=password", login).await.status, 200);
    upload(&copy, "new", "new").await;

    for format in ["sql", "csv"] {
        let export = world.json(&format!("tenant export acme --mask --format {format} -o {format}")).await;
        assert_eq!(export["storedFiles"], Value::Null);
        assert_nowhere_in(&world.home.path().join(format), &["private[@.]", r"\$2[aby]\$", "argon2"]).await;
    }
}
