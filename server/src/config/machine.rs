//! How much memory and CPU time the machine and the process's cgroup allow.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};

const CGROUPS: &str = "/sys/fs/cgroup";

pub fn ram() -> Option<usize> {
    status_bytes("/proc/meminfo", "MemTotal:")
}

/// The RAM, or the tightest cgroup limit above this process if that is lower.
pub fn usable_memory() -> Option<usize> {
    let ram = ram()?;
    Some(ram.min(memory_limit(Path::new(CGROUPS), &membership()).unwrap_or(ram)))
}

/// How many CPUs' worth of time the tightest cgroup quota above this process grants.
pub fn cpu_quota() -> Option<f64> {
    cpu_limit(Path::new(CGROUPS), &membership())
}

/// Reads a line such as `VmRSS: 12 kB` from a file in /proc.
pub fn status_bytes(file: &str, field: &str) -> Option<usize> {
    let text = read_to_string(file).ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(field))?;
    Some(value.split_whitespace().next()?.parse::<usize>().ok()? << 10)
}

fn membership() -> String {
    read_to_string("/proc/self/cgroup").unwrap_or_default()
}

/// The folders of this process's groups and of all above them, in both versions of cgroups.
fn groups(root: &Path, membership: &str, controller: &str) -> Vec<PathBuf> {
    let folders = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let mount = match controllers {
            "" => root.to_owned(),
            _ if controllers.split(',').any(|name| name == controller) => root.join(controller),
            _ => return None,
        };
        // A container sees its own group as the root, under whatever name.
        let above = Path::new(group.trim_start_matches('/')).ancestors();
        Some(above.map(|group| mount.join(group)).collect::<Vec<_>>())
    };
    membership.lines().filter_map(folders).flatten().collect()
}

/// A word of a group's file. `max` and -1, which mean no limit, give `None`.
fn number(group: &Path, file: &str, word: usize) -> Option<usize> {
    read_to_string(group.join(file)).ok()?.split_whitespace().nth(word)?.parse().ok()
}

fn memory_limit(root: &Path, membership: &str) -> Option<usize> {
    let limit = |group: &PathBuf| {
        number(group, "memory.max", 0).or_else(|| number(group, "memory.limit_in_bytes", 0))
    };
    groups(root, membership, "memory").iter().filter_map(limit).min()
}

fn cpu_limit(root: &Path, membership: &str) -> Option<f64> {
    let limit = |group: &PathBuf| {
        let time = number(group, "cpu.max", 0).or_else(|| number(group, "cpu.cfs_quota_us", 0))?;
        let period =
            number(group, "cpu.max", 1).or_else(|| number(group, "cpu.cfs_period_us", 0))?;
        Some(time as f64 / period as f64)
    };
    groups(root, membership, "cpu").iter().filter_map(limit).reduce(f64::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_above_the_process_counts_in_both_cgroup_versions() {
        let root = std::env::temp_dir().join(format!("shale-cgroup-{}", std::process::id()));
        let files = [
            ("a/memory.max", "500\n"),
            ("a/b/memory.max", "max\n"),
            ("memory/memory.limit_in_bytes", "700"),
            ("a/cpu.max", "150000 100000\n"),
            ("a/b/cpu.max", "max 100000\n"),
            ("a/c/cpu.max", "5000 10000\n"),
            ("cpu/cpu.cfs_quota_us", "-1\n"),
            ("cpu/cpu.cfs_period_us", "100000\n"),
            ("cpu/pod/cpu.cfs_quota_us", "300000\n"),
            ("cpu/pod/cpu.cfs_period_us", "100000\n"),
        ];
        for (file, limit) in files {
            std::fs::create_dir_all(root.join(file).parent().unwrap()).unwrap();
            std::fs::write(root.join(file), limit).unwrap();
        }
        assert_eq!(memory_limit(&root, "0::/a/b\n"), Some(500));
        assert_eq!(memory_limit(&root, "5:cpu:/a\n4:memory:/docker/1\n0::/\n"), Some(700));
        assert_eq!(memory_limit(&root, "0::/\n"), None);
        assert_eq!(cpu_limit(&root, "0::/a/b\n"), Some(1.5));
        assert_eq!(cpu_limit(&root, "0::/a/c\n"), Some(0.5));
        assert_eq!(cpu_limit(&root, "2:cpu,cpuacct:/pod/1\n0::/\n"), Some(3.0));
        assert_eq!(cpu_limit(&root, "3:cpuset:/pod\n2:cpu:/\n0::/\n"), None);
        std::fs::remove_dir_all(root).unwrap();
    }
}
