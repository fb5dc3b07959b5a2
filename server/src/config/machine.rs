//! How much memory the machine and the process's cgroup allow.

use std::fs::read_to_string;
use std::path::Path;

pub fn ram() -> Option<usize> {
    status_bytes("/proc/meminfo", "MemTotal:")
}

/// The RAM, or the tightest cgroup limit above this process if that is lower.
pub fn usable_memory() -> Option<usize> {
    let ram = ram()?;
    let membership = read_to_string("/proc/self/cgroup").unwrap_or_default();
    Some(ram.min(cgroup_limit(Path::new("/sys/fs/cgroup"), &membership).unwrap_or(ram)))
}

/// Reads a line such as `VmRSS: 12 kB` from a file in /proc.
pub fn status_bytes(file: &str, field: &str) -> Option<usize> {
    let text = read_to_string(file).ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(field))?;
    Some(value.split_whitespace().next()?.parse::<usize>().ok()? << 10)
}

fn cgroup_limit(root: &Path, membership: &str) -> Option<usize> {
    let limit = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        // A container sees its own group as the root, under whatever name.
        (Path::new(group.trim_start_matches('/')).ancestors())
            .filter_map(|group| {
                read_to_string(mount.join(group).join(file)).ok()?.trim().parse().ok()
            })
            .min()
    };
    membership.lines().filter_map(limit).min()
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
        ];
        for (file, limit) in files {
            std::fs::create_dir_all(root.join(file).parent().unwrap()).unwrap();
            std::fs::write(root.join(file), limit).unwrap();
        }
        assert_eq!(cgroup_limit(&root, "0::/a/b\n"), Some(500));
        assert_eq!(cgroup_limit(&root, "5:cpu:/a\n4:memory:/docker/1\n0::/\n"), Some(700));
        assert_eq!(cgroup_limit(&root, "0::/\n"), None);
        std::fs::remove_dir_all(root).unwrap();
    }
}
