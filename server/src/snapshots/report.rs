//! What LASTSAVE and INFO say of snapshots.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Snapshots;
use crate::server::Server;

impl Snapshots {
    /// When the last good snapshot ended, or else the server started, in Unix seconds.
    pub fn last_save(&self) -> u64 {
        self.state().saved_at / 1000
    }

    pub fn has_failed(&self) -> bool {
        self.state().failed.is_some()
    }

    pub fn reset_stats(&self) {
        self.state().attempts = 0;
    }

    /// Its fields in the Persistence section of INFO.
    pub fn info(&self, server: &Server) -> Vec<(&'static str, String)> {
        let mut state = self.state();
        let (changes, job) = (state.unsaved_changes(server), state.job.as_deref());
        let written = job.map_or(0, |job| job.keys_written.load(Relaxed));
        let sizes =
            job.and_then(|job| job.moment.get()).into_iter().flat_map(|it| it.sizes.values());
        let total: usize = sizes.map(|size| size.keys).sum();
        let seconds =
            |time: Option<Duration>| time.map_or(-1, |it| it.as_secs() as i64).to_string();
        vec![
            ("current_fork_perc", format!("{:.2}", 100.0 * written as f64 / total.max(1) as f64)),
            ("current_save_keys_processed", written.to_string()),
            ("current_save_keys_total", total.to_string()),
            ("rdb_changes_since_last_save", changes.to_string()),
            ("rdb_bgsave_in_progress", u8::from(job.is_some()).to_string()),
            ("rdb_last_save_time", (state.saved_at / 1000).to_string()),
            ("rdb_last_bgsave_status", if state.failed.is_some() { "err" } else { "ok" }.into()),
            ("rdb_last_bgsave_time_sec", seconds(state.last_duration)),
            ("rdb_current_bgsave_time_sec", seconds(job.map(|job| job.started.elapsed()))),
            ("rdb_saves", state.attempts.to_string()),
            ("rdb_last_cow_size", "0".into()),
        ]
    }
}
