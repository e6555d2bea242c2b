use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::*;

/// Each is sent at once. A line that starts with `<` only reads up to a message of that type.
const SCRIPTS: &str = r"
    Q SELECT 1; SELECT 2 / 0; SELECT 3
    Q ;
    Q SELECT 1
    Q UPDATE notes SET body = body
    Q BEGIN | Q BEGIN | Q SELECT 1 / 0 | Q SELECT 1 | Q COMMIT | Q COMMIT
    Q BEGIN ISOLATION LEVEL SERIALIZABLE, READ ONLY | Q SHOW transaction_isolation | Q DELETE FROM notes | Q END
    Q BEGIN; SELEC | Q BEGIN; SELECT 1; COMMIT AND CHAIN | Q ROLLBACK
    Q BEGIN | Q SAVEPOINT a | Q SELECT 1 / 0 | Q ROLLBACK TO a | Q SELECT 1 | Q COMMIT
    Q BEGIN | Q ROLLBACK | Q DISCARD ALL | P k SELECT 1 | S | Q BEGIN | Q DISCARD ALL | Q ROLLBACK | B - k | E - | S
    Q BEGIN | Q SELECT 1 | E - | S | Q ROLLBACK | E - | S
    P - SELECT $1::int | D S | S | B - - 7 | D P | E - | S | B - - 8 | E - | S
    P - SELECT 1 | S | Q SELECT 2 | B - - | E - | S
    P -  | D S | B - - | D P | E - | S
    P a SELECT $1::int + 1 | P b SELECT 'b' | S | B - a 1 | E - | B - b | E - | S | P a SELECT 1 | S
    C Sa | C Snone | P a SELECT 'again' | B - a | E - | S
    B - b | E - | B - missing | E - | C Sb | P c SELECT 1 | S | B - b | E - | S | B - c | E - | S
    P - SELECT 1 / 0 | B - - | E - | P d SELECT 'd' | C Sa | S | B - d | S | P d SELECT 'd' | B - a | E - | S
    P e SELEC | S | P e SELECT 1; SELECT 2 | S | B - e | S
    Q DEALLOCATE a | Q DEALLOCATE a | B - a | S | Q SELECT 1; DEALLOCATE PREPARE b; SELECT 2 | Q DEALLOCATE ALL | B - d | S
    P i INSERT INTO notes (body) VALUES ($1) | B - i x | E - | P - SELECT 1 / 0 | B - - | E - | S | Q SELECT count(*) FROM notes
    P - BEGIN | B - - | E - | B - i y | E - | P - COMMIT | B - - | E - | B - i z | E - | B - missing | S | Q SELECT string_agg(body, '') FROM notes
    Q BEGIN | P - SELECT generate_series(1, 3) | B p - | E p 2 | S | D Pp | E p 2 | C Pp | S | E p | S | Q ROLLBACK
    Q BEGIN | Q DECLARE c CURSOR FOR VALUES (1), (2) | D Pc | E c 1 | S | Q COMMIT | E c | S
    P - VACUUM notes | B - - | E - | S | Q VACUUM notes
    P f SELECT $1::text | D Sf | H
    <T
    B - f flushed | E - | H
    <C
    S
    Q COPY (SELECT 1 UNION SELECT 2 ORDER BY 1) TO STDOUT
    Q COPY notes (body) FROM STDIN; SELECT 'after' | d one | d \ntwo\n | c
    Q COPY notes (id) FROM STDIN | d wrong\n | d 1\n | c | Q COPY notes (body) FROM STDIN | f changed_my_mind
    !P - COPY notes (body) FROM STDIN | B - - | E - | S | d three\n | c | S
    <Z
    !P - COPY notes (id) FROM STDIN | B - - | E - | S | d wrong\n | c | S
    <Z
    P - COPY notes (body) TO STDOUT | B - - | E - | S
    Q SET TIME ZONE 'Asia/Tokyo' | Q SELECT '2020-01-01Z'::timestamptz | Q BEGIN; SET DateStyle = 'German' | Q ROLLBACK | Q RESET ALL
    Q DO $$ BEGIN RAISE NOTICE 'hello'; END $$ | Q DELETE FROM notes WHERE id > 1";

async fn transcript(client: &mut Raw, mut between: impl AsyncFnMut()) -> Vec<String> {
    let mut answers = Vec::new();
    for script in SCRIPTS.trim().lines().map(|line| line.trim_start().replace(r"\n", "\n")) {
        answers.push(match script.as_bytes() {
            [b'<', tag] => client.until(*tag).await,
            [b'!', ..] => {
                client.send(&script[1..]).await;
                continue;
            }
            _ => client.run(&script).await,
        });
        if answers.last().unwrap().ends_with("Z:I") {
            between().await;
        }
    }
    answers
}

on_both_versions!(the_gateway_answers_every_message_as_postgresql_does);
async fn the_gateway_answers_every_message_as_postgresql_does(setup: Setup) {
    let stage = Stage::start(pool_of_one(setup), "").await;
    for slug in ["acme", "globex"] {
        let expected = transcript(&mut Raw::connect(&stage.url(slug).await).await, async || {}).await;
        let mut other = stage.client(slug).await;
        let mut client = stage.client(slug).await;
        let own = transcript(&mut client, async || {
            assert_eq!(other.run("P - SELECT 'other' | B - - | E - | S").await, "1 2 D:other C:SELECT_1 Z:I");
        });
        for (found, expected) in own.await.iter().zip(&expected) {
            assert_eq!(found, expected);
        }
    }
}

#[tokio::test]
async fn long_messages_pass_whole_in_both_directions() {
    let stage = Stage::start(Setup::default(), "").await;
    let mut client = stage.client("globex").await;
    let long = "x".repeat(3 << 20);
    let bound = client.run(&format!("P - SELECT length($1) | B - - {long} | E - | S")).await;
    assert_eq!(bound, format!("1 2 D:{} C:SELECT_1 Z:I", long.len()));
    assert!(client.sql(&format!("SELECT '{long}'")).await == long);
    assert_eq!(client.sql(&format!("SELECT '{long}'::int")).await, "E:22P02");
    assert_eq!(client.run(&format!("B - missing {long} | E - | S")).await, "E:26000 Z:I");
    // More than the sockets' buffers hold, before the client reads any answer.
    let pipeline = "B - one | E - | ".repeat(20_000);
    assert_eq!(client.run(&format!("P one SELECT 1 | {pipeline}S")).await.matches("D:1").count(), 20_000);
    let many: String = (0..600).map(|n| format!("P s{n} SELECT {n} | ")).collect();
    client.run(&format!("{many}S")).await;
    assert_eq!(client.run("B - s0 | E - | B - s599 | E - | S").await, "2 D:0 C:SELECT_1 2 D:599 C:SELECT_1 Z:I");
    assert_eq!(client.sql("SELECT count(*) <= 250 FROM pg_prepared_statements").await, "t");
    eventually("the memory is free", async || stage.metric("tenantry_request_memory_bytes").await == 0).await;
}

#[tokio::test]
async fn a_malformed_oversized_or_half_sent_message_ends_only_its_own_connection() {
    let setup =
        pool_of_one(Setup::default()).with("TENANTRY_STALL_TIMEOUT", "1s").with("TENANTRY_HEADER_TIMEOUT", "2s");
    let stage = Stage::start(setup.with("TENANTRY_IDLE_TRANSACTION_TIMEOUT", "1s"), "").await;
    let insert = "P - INSERT INTO notes (body) VALUES ('never') | B - - | E -";
    for (bytes, code) in [
        (&b"?\0\0\0\x04"[..], "08P01"),
        (b"Q\0\0\0\x03", "08P01"),
        (b"Q\xff\xff\xff\xff", "08P01"),
        (b"Q\0\0\0\x06no", "08P01"),
        (b"P\0\0\0\x08a\0b\0", "08P01"),
        (b"B\0\0\0\x05a", "08P01"),
        (b"D\0\0\0\x06X\0", "08P01"),
        (b"E\0\x10\0\0", "08P01"),
        (b"P\x10\0\0\0", "54000"),
        (b"Q\0\0", "08P01"),
        (b"Q\0\0\0\x20SELECT", "08P01"),
        (b"d\x10\0\0\0data", "08P01"),
        (b"", "25P03"),
    ] {
        let mut client = stage.client("acme").await;
        client.send(insert).await;
        client.send_bytes(bytes).await;
        let answer = client.until(b'Z').await;
        assert!(answer.ends_with(&format!("E:{code} closed")), "{bytes:?}: {answer}");
    }
    assert_eq!(stage.client("acme").await.sql("SELECT body FROM notes").await, "acme");

    let ssl_request = b"\0\0\0\x08\x04\xd2\x16\x2f";
    let starts: [(&[u8], &str); 6] = [
        (b"GET / HTTP/1.1\r\n\r\n", "invalid length"),
        (b"\0\0\0\x08\0\x02\0\0", "speaks 3.0"),
        (b"\0\0\0\x0c\0\x03\0\0user", "list of names"),
        (&ssl_request.repeat(3), "too many requests"),
        (b"\0\0\0\x20\0\x03", "in time"),
        (b"", ""),
    ];
    for (bytes, message) in starts {
        let (mut socket, mut answer) = (TcpStream::connect(&stage.server.sql_address).await.unwrap(), Vec::new());
        socket.write_all(bytes).await.unwrap();
        socket.read_to_end(&mut answer).await.unwrap();
        assert!(String::from_utf8_lossy(&answer).contains(message), "{bytes:?}: {answer:?}");
    }
    assert!(!stage.server.log().contains("panicked"));
}

#[tokio::test]
async fn libpq_moves_a_large_object_by_function_calls() {
    let stage = Stage::start(Setup::default(), "").await;
    let [sent, received] = ["sent", "received"].map(|name| stage.home.path().join(name));
    std::fs::write(&sent, "large ".repeat(100_000)).unwrap();
    let mut psql = tokio::process::Command::new(stage.postgres.binaries.program("psql"));
    let script = stage.home.path().join("script");
    std::fs::write(&script, format!("\\lo_import {}\n\\lo_export :LASTOID {}\n", sent.display(), received.display()))
        .unwrap();
    Ran::of(psql.args(["-Xv", "ON_ERROR_STOP=1", "-f"]).arg(script).arg(stage.url("acme --gateway").await)).await.ok();
    assert!(std::fs::read(received).unwrap() == std::fs::read(sent).unwrap());
}
