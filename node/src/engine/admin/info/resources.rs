//! The sections on memory and processor time.

use crate::engine::Node;
use crate::engine::memory::uncounted_memory;
use crate::engine::stats::Fields;
use crate::process;
use crate::store::reclaim;

pub fn memory(node: &mut Node, fields: &mut Fields) {
    let footprint = node.footprint();
    let mut size = |name: &str, bytes: usize| {
        fields.add(name, bytes);
        fields.add(format!("{name}_human"), for_people(bytes));
    };
    size("used_memory", footprint.used);
    size("used_memory_rss", footprint.resident);
    size("used_memory_peak", footprint.peak);
    let (scripts, libraries) = (&node.scripts.cache, &node.scripts.libraries);
    size("used_memory_lua", scripts.vm_memory());
    size("used_memory_vm_total", scripts.vm_memory() + libraries.vm_memory());
    size("used_memory_scripts", footprint.script_cache + footprint.function_cache);
    size("maxmemory", node.config.maxmemory);
    process::system_bytes().into_iter().for_each(|bytes| size("total_system_memory", bytes));
    fields.add("maxmemory_policy", node.config.maxmemory_policy.name());
    fields.add("used_memory_peak_perc", format!("{:.2}%", footprint.percent_of_peak()));
    fields.add("used_memory_overhead", footprint.overhead());
    fields.add("used_memory_startup", footprint.startup);
    fields.add("used_memory_dataset", footprint.dataset());
    fields.add("used_memory_dataset_perc", format!("{:.2}%", footprint.percent_dataset()));
    fields.add("used_memory_vm_eval", scripts.vm_memory());
    fields.add("used_memory_vm_functions", libraries.vm_memory());
    fields.add("used_memory_scripts_eval", footprint.script_cache);
    fields.add("used_memory_functions", footprint.function_cache);
    fields.add("number_of_cached_scripts", scripts.count());
    fields.add("number_of_functions", libraries.function_count());
    fields.add("number_of_libraries", libraries.iter().len());
    fields.add("allocator_allocated", footprint.allocator.allocated);
    fields.add("allocator_active", footprint.allocator.active);
    fields.add("allocator_resident", footprint.allocator.resident);
    let names = ["allocator_frag", "allocator_rss", "rss_overhead", "mem_fragmentation"];
    for (name, excess) in names.into_iter().zip(footprint.excesses()) {
        fields.add(format!("{name}_ratio"), format!("{:.2}", excess.ratio));
        fields.add(format!("{name}_bytes"), excess.bytes);
    }
    fields.add(
        "mem_not_counted_for_evict",
        uncounted_memory(&node.config, &node.journal, &node.replication),
    );
    fields.add("mem_clients_slaves", footprint.replicas);
    fields.add("mem_clients_normal", footprint.clients);
    fields.add("mem_replication_backlog", footprint.backlog);
    fields.add("mem_cluster_links", footprint.cluster_links);
    fields.add("mem_aof_buffer", footprint.aof_buffer);
    fields.add("mem_allocator", "jemalloc");
    fields.add("lazyfree_pending_objects", reclaim::pending());
    fields.add("lazyfreed_objects", reclaim::freed());
}

fn for_people(bytes: usize) -> String {
    match bytes.max(1).ilog2() / 10 {
        0 => format!("{bytes}B"),
        power => {
            let unit = char::from(b" KMGTPE"[power as usize]);
            format!("{:.2}{unit}", bytes as f64 / 1024f64.powi(power as i32))
        }
    }
}

pub fn cpu(_: &mut Node, fields: &mut Fields) {
    // The node starts no other process.
    let children = Some(process::CpuTime::default());
    let times = [
        ("", process::cpu_time()),
        ("_children", children),
        ("_main_thread", process::thread_cpu_time()),
    ];
    for (whose, time) in times {
        let Some(time) = time else { continue };
        fields.add(format!("used_cpu_sys{whose}"), format!("{:.6}", time.system.as_secs_f64()));
        fields.add(format!("used_cpu_user{whose}"), format!("{:.6}", time.user.as_secs_f64()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_the_largest_unit_that_fits() {
        let sizes = [0, 1023, 1024, 3 << 19, usize::MAX].map(for_people);
        assert_eq!(sizes, ["0B", "1023B", "1.00K", "1.50M", "16.00E"]);
    }
}
