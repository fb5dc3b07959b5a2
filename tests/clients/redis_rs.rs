//! Uses a server as an application would, with redis-rs.

use std::time::Duration;

use redis::streams::{StreamReadOptions, StreamReadReply};
use redis::{Commands, Connection, RedisResult, Script};

const TIME_LIMIT: Duration = Duration::from_secs(60);

pub fn run(port: u16, protocol: u8) -> RedisResult<()> {
    let client = redis::Client::open(format!("redis://127.0.0.1:{port}/2?protocol={protocol}"))?;
    let connect = || {
        let connection = client.get_connection_with_timeout(TIME_LIMIT)?;
        connection.set_read_timeout(Some(TIME_LIMIT)).map(|()| connection)
    };
    let (mut connection, mut other) = (connect()?, connect()?);
    transactions(&mut connection, &mut other)?;
    scripts(&mut connection)?;
    streams(&mut connection)?;
    publish_and_subscribe(&mut connection, &mut other)
}

fn transactions(connection: &mut Connection, rival: &mut Connection) -> RedisResult<()> {
    let () = connection.mset(&[("stock", 10), ("sold", 0)])?;
    let mut attempts = 0;
    let counts: (i64, i64) = redis::transaction(connection, &["stock"], |connection, sale| {
        let stock: i64 = connection.get("stock")?;
        attempts += 1;
        if attempts == 1 {
            let () = rival.decr("stock", 5)?;
        }
        sale.set("stock", stock - 1).ignore().get("stock").incr("sold", 1).query(connection)
    })?;
    assert_eq!((attempts, counts), (2, (4, 1)));
    Ok(())
}

fn scripts(connection: &mut Connection) -> RedisResult<()> {
    let script = Script::new(
        "redis.call('SET', KEYS[1], cjson.decode(ARGV[1]).name) return redis.call('INCR', KEYS[2])",
    );
    let users: i64 = script.key("name").key("users").arg(r#"{"name":"Ada"}"#).invoke(connection)?;
    let name: String = connection.get("name")?;
    assert_eq!((users, name.as_str()), (1, "Ada"));
    Ok(())
}

fn streams(connection: &mut Connection) -> RedisResult<()> {
    let () = connection.xgroup_create_mkstream("orders", "packers", "$")?;
    let order: String = connection.xadd("orders", "*", &[("item", "tea")])?;
    let options = StreamReadOptions::default().group("packers", "ada").block(0);
    let reply: StreamReadReply = connection.xread_options(&["orders"], &[">"], &options)?;
    let entry = &reply.keys[0].ids[0];
    assert_eq!((&entry.id, entry.get("item")), (&order, Some("tea".to_string())));
    assert_eq!(connection.xack("orders", "packers", &[order]), Ok(1));
    Ok(())
}

fn publish_and_subscribe(publisher: &mut Connection, other: &mut Connection) -> RedisResult<()> {
    let mut subscriber = other.as_pubsub();
    subscriber.psubscribe("sport.*")?;
    assert_eq!(publisher.publish("sport.golf", "fore"), Ok(1));
    let message = subscriber.get_message()?;
    assert_eq!(message.get_channel_name(), "sport.golf");
    assert_eq!(message.get_payload_bytes(), b"fore");
    // This unsubscribes from everything, which makes it a plain connection again.
    drop(subscriber);
    assert_eq!(other.publish("sport.golf", "fore"), Ok(0));
    Ok(())
}
