//! A session store: `cargo run -p shale-engine --example sessions`.

use std::time::Duration;

use shale_engine::{Cache, Error};

fn main() -> Result<(), Error> {
    let mut cache = Cache::builder().max_memory(16 << 20).build()?;
    let hour = Some(Duration::from_secs(3600));

    println!("first login:  {}", cache.add(b"session:7", b"cart=0", hour)?);
    println!("second login: {}", cache.add(b"session:7", b"cart=0", hour)?);
    println!("cart updated: {}", cache.compare_and_swap(b"session:7", b"cart=0", b"cart=1", hour)?);
    println!("session:      {:?}", cache.get(b"session:7").map(String::from_utf8_lossy));
    println!("time to live: {:?}", cache.ttl(b"session:7"));
    println!("logged out:   {}", cache.delete(b"session:7"));
    Ok(())
}
