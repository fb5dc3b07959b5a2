//! Starting, filling and measuring servers.

use std::io;
use std::time::Duration;

use core_affinity::CoreId;

use crate::Options;
use crate::load::{Load, Outcome};
use crate::report::{Figures, print_case};
use crate::server::Server;
use crate::suites::{Case, Workload};
use crate::workload::{Protocol, Script, Source};

/// How many keys are encoded at a time for a fill.
const FILL_CHUNK: usize = 500_000;

/// A server with its data.
pub struct Side {
    pub server: Server,
    pub source: Source,
    /// What storing the data took.
    pub fill: Figures,
}

pub struct Bench<'a> {
    pub options: &'a Options,
    /// The servers have the first and the load the last. Without any, nothing is pinned.
    pub cpus: Vec<CoreId>,
}

impl Bench<'_> {
    /// The command for a shale. The user's flags come last, and so win.
    pub fn shale(&self, flags: &str) -> io::Result<String> {
        let path = std::env::current_exe()?.with_file_name("shale");
        let (path, more) = (path.display(), &self.options.flags);
        Ok(format!("'{path}' --port {{port}} --maxmemory 4gb {flags} {more}"))
    }

    pub fn start(&self, command: &str) -> io::Result<Server> {
        self.start_speaking(command, Protocol::Resp)
    }

    pub fn start_speaking(&self, command: &str, protocol: Protocol) -> io::Result<Server> {
        Server::start(command, self.cpus.first().map(|cpu| cpu.id), protocol)
    }

    pub fn filled(&self, command: &str, workload: &Workload, keys: u32) -> io::Result<Side> {
        self.fill(self.start(command)?, workload, keys)
    }

    pub fn fill(&self, server: Server, workload: &Workload, keys: u32) -> io::Result<Side> {
        let (mut source, mut fill) =
            (Source::new(keys, self.options.value_bytes), Figures::default());
        source.protocol = server.protocol;
        for first in (0..keys).step_by(FILL_CHUNK) {
            let requests =
                (first..keys).take(FILL_CHUNK).flat_map(|id| (workload.store)(&source, id));
            fill.add(self.measure(&server, &Script::once(requests, server.protocol), None)?);
        }
        Ok(Side { server, source, fill })
    }

    pub fn run_length(&self) -> Duration {
        Duration::from_millis(self.options.millis)
    }

    pub fn duration(&self) -> Option<Duration> {
        Some(self.run_length())
    }

    pub fn run_cases(&self, sides: &mut [Side; 2], cases: &[Case]) -> io::Result<()> {
        for &(name, operation, depth) in cases {
            let scripts =
                sides.each_mut().map(|side| Script::repeating(operation, &mut side.source, depth));
            let run =
                |side: usize| self.measure(&sides[side].server, &scripts[side], self.duration());
            self.run_pairs(&format!("{name}, pipeline {depth}"), run)?;
        }
        Ok(())
    }

    /// Runs the two sides turn about, and prints a line.
    pub fn run_pairs(
        &self,
        name: &str,
        run: impl Fn(usize) -> io::Result<Figures>,
    ) -> io::Result<()> {
        let pair = |round: u32| {
            // They take turns at going first, lest one always inherit the other's aftermath.
            let first = round as usize % 2;
            let mut pair = [run(first)?, run(1 - first)?];
            pair.rotate_left(first);
            Ok(pair)
        };
        let pairs = (0..self.options.rounds).map(pair);
        print_case(name, &pairs.collect::<io::Result<Vec<_>>>()?);
        Ok(())
    }

    pub fn measure(
        &self,
        server: &Server,
        script: &Script,
        duration: Option<Duration>,
    ) -> io::Result<Figures> {
        let connections = self.options.connections.into();
        let load = Load { port: server.port, connections, script, duration };
        self.apply(server, || load.run())
    }

    /// Applies the load from a thread of its own, so that pinning it does not confine later servers.
    pub fn apply(
        &self,
        server: &Server,
        load: impl FnOnce() -> io::Result<Outcome> + Send,
    ) -> io::Result<Figures> {
        let cpu_before = server.cpu_nanos()?;
        let run = || {
            self.cpus.last().copied().map(core_affinity::set_for_current);
            load()
        };
        let outcome = std::thread::scope(|scope| scope.spawn(run).join());
        let outcome = outcome.map_err(|_| io::Error::other("the load generator failed"))??;
        Ok(Figures { outcome, cpu_nanos: server.cpu_nanos()?.saturating_sub(cpu_before) })
    }
}
