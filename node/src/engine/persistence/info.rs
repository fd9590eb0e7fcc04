//! The section of INFO on the node's files.

use super::Persistence;
use crate::engine::stats::{Fields, percent};
use crate::engine::writes::Core;

pub fn section(state: &Persistence, core: &Core, fields: &mut Fields) {
    let (snapshot, started_ms) = state.snapshot().unzip();
    let started_ms = started_ms.filter(|_| state.is_saving());
    fields.flag("loading", state.is_loading() && !state.is_loading_aside(core));
    fields.flag("async_loading", state.is_loading_aside(core));
    fields.add("current_save_keys_processed", snapshot.map_or(0, |it| it.keys_taken));
    fields.add("current_save_keys_total", snapshot.map_or(0, |it| it.keys_total));
    fields.add("rdb_changes_since_last_save", state.unsaved_changes(core.stats));
    fields.flag("rdb_bgsave_in_progress", state.is_saving());
    fields.add("rdb_last_save_time", state.saved_at_ms / 1000);
    fields.add("rdb_last_bgsave_status", if state.last_save_failed() { "err" } else { "ok" });
    fields.add("rdb_last_bgsave_time_sec", seconds(state.last_snapshot_duration_ms));
    let running_ms = started_ms.map(|started_ms| core.clock.monotonic_ms() - started_ms);
    fields.add("rdb_current_bgsave_time_sec", seconds(running_ms));
    fields.add("rdb_saves", state.saves);
    fields.add("rdb_last_load_keys_expired", state.keys_skipped);
    fields.add("rdb_last_load_keys_loaded", state.keys_loaded);
    append_only_file(state, core, fields);
    if let Some(loading) = &state.loading {
        let (loaded, total) = (loading.loaded_bytes(), loading.total_bytes);
        let elapsed_ms = (core.clock.now_ms() - loading.started_ms).max(0) as u64;
        fields.add("loading_start_time", loading.started_ms / 1000);
        fields.add("loading_total_bytes", total);
        fields.add("loading_loaded_bytes", loaded);
        fields.add("loading_loaded_perc", percent(loaded, total));
        let left_ms =
            elapsed_ms as f64 * total.saturating_sub(loaded) as f64 / loaded.max(1) as f64;
        fields.add("loading_eta_seconds", (left_ms / 1000.0) as u64);
    }
    if let Some(left_ms) = state.shutdown_in_ms(core.clock) {
        fields.add("shutdown_in_milliseconds", left_ms);
    }
}

fn append_only_file(state: &Persistence, core: &Core, fields: &mut Fields) {
    let (aof, status) = (&state.aof, |has_failed| if has_failed { "err" } else { "ok" });
    let (rewrites, started_ms) = (&aof.rewrites, aof.rewrites.running_since_ms());
    let running_ms = started_ms.map(|started_ms| core.clock.monotonic_ms() - started_ms);
    fields.flag("aof_enabled", core.config.appendonly);
    fields.flag("aof_rewrite_in_progress", started_ms.is_some());
    fields.flag("aof_rewrite_scheduled", state.rewrite_is_scheduled());
    fields.add("aof_last_rewrite_time_sec", seconds(rewrites.last_duration_ms));
    fields.add("aof_current_rewrite_time_sec", seconds(running_ms));
    fields.add("aof_last_bgrewrite_status", status(rewrites.failures_in_a_row > 0));
    fields.add("aof_rewrites", rewrites.begun);
    fields.add("aof_rewrites_consecutive_failures", rewrites.failures_in_a_row);
    fields.add("aof_last_write_status", status(aof.has_failed()));
    if core.config.appendonly {
        fields.add("aof_current_size", aof.size);
        fields.add("aof_base_size", aof.base_size);
        fields.flag("aof_pending_rewrite", state.rewrite_is_scheduled());
        fields.add("aof_buffer_length", core.aof_buffer().len());
        fields.flag("aof_pending_bio_fsync", aof.is_syncing());
        fields.add("aof_delayed_fsync", aof.slow_syncs);
    }
}

fn seconds(ms: Option<i64>) -> i64 {
    ms.map_or(-1, |ms| ms / 1000)
}
