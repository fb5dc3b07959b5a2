//! The metrics. Dashboards and alerts depend on their names and labels, which must not change.

mod data;
mod page;
mod process;
mod traffic;

use page::Page;

use crate::locks::lock;
use crate::server::Server;

pub fn render(server: &Server) -> String {
    let shards: Vec<_> = server.stats.iter().map(|stats| lock(&stats.inventory).clone()).collect();
    let mut page = Page::default();
    process::process(&mut page, server);
    traffic::clients(&mut page, server);
    traffic::commands(&mut page, server);
    traffic::hits(&mut page, server, &shards);
    traffic::replicas(&mut page, server);
    data::keys(&mut page, &shards);
    data::memory(&mut page, server);
    data::snapshots(&mut page, server);
    data::ssd(&mut page, server, &shards);
    process::shards(&mut page, server, &shards);
    page.0
}
