//! Starting, filling and measuring servers.

use std::io;
use std::ops::Range;
use std::time::Duration;

use core_affinity::CoreId;

use crate::Options;
use crate::chart::Chart;
use crate::load::{Load, Outcome};
use crate::report::{Figures, print_case, print_heading};
use crate::server::Server;
use crate::suites::{Case, Workload};
use crate::workload::{Protocol, Request, Script, Source};

/// How many keys are encoded at a time for a fill.
const FILL_CHUNK: usize = 500_000;
const MIN_MEMORY: usize = 4 << 20;

/// A server with its data.
pub struct Side {
    pub server: Server,
    pub source: Source,
    /// What storing the data took.
    pub fill: Figures,
    /// The resident memory after that.
    pub bytes_per_key: f64,
}

#[derive(Clone, Copy)]
pub struct Bench<'a> {
    pub options: &'a Options,
    /// The servers have the first and the load the last. Without any, nothing is pinned.
    pub cpus: &'a [CoreId],
    pub chart: &'a Chart,
}

impl Bench<'_> {
    pub fn heading(&self, title: &str) {
        print_heading(title);
        self.chart.heading(title);
    }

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
        let mut source = Source::new(keys, self.options.value_bytes);
        source.protocol = server.protocol;
        let fill = self.store(&server, 0..keys, |id| (workload.store)(&source, id))?;
        let bytes_per_key = server.resident_bytes()? as f64 / f64::from(keys);
        Ok(Side { server, source, fill, bytes_per_key })
    }

    /// Sends the requests for each of `ids` once.
    pub fn store(
        &self,
        server: &Server,
        ids: Range<u32>,
        requests: impl Fn(u32) -> Vec<Request>,
    ) -> io::Result<Figures> {
        let mut figures = Figures::default();
        for first in ids.clone().step_by(FILL_CHUNK) {
            let chunk = (first..ids.end).take(FILL_CHUNK).flat_map(&requests);
            figures.add(self.measure(server, &Script::once(chunk, server.protocol), None)?);
        }
        Ok(figures)
    }

    /// A limit that about --keys strings fill.
    pub fn memory_for_keys(&self) -> usize {
        (self.options.keys as usize * (self.options.value_bytes + 34)).max(MIN_MEMORY)
    }

    pub fn run_length(&self) -> Duration {
        Duration::from_millis(self.options.millis)
    }

    pub fn duration(&self) -> Option<Duration> {
        Some(self.run_length())
    }

    pub fn run_cases(&self, sides: &mut [Side; 2], cases: &[Case]) -> io::Result<()> {
        self.run_cases_beside(sides, &[], cases)
    }

    /// Also measures each of `rivals`, which have the second side's data, against that side.
    pub fn run_cases_beside(
        &self,
        sides: &mut [Side; 2],
        rivals: &[(&str, Side)],
        cases: &[Case],
    ) -> io::Result<()> {
        for &(name, operation, depth) in cases {
            let scripts =
                sides.each_mut().map(|side| Script::repeating(operation, &mut side.source, depth));
            let run =
                |side: usize| self.measure(&sides[side].server, &scripts[side], self.duration());
            self.run_pairs(&format!("{name}, pipeline {depth}"), run)?;
            for (name, rival) in rivals {
                let pairs = self.pairs(|side| match side {
                    0 => self.measure(&rival.server, &scripts[1], self.duration()),
                    _ => run(side),
                })?;
                self.chart.bar(name, print_case(&format!("  {name}"), &pairs), false);
            }
        }
        Ok(())
    }

    /// Runs the two sides turn about, and prints a line.
    pub fn run_pairs(
        &self,
        name: &str,
        run: impl Fn(usize) -> io::Result<Figures>,
    ) -> io::Result<()> {
        self.chart.bar(name, print_case(name, &self.pairs(run)?), true);
        Ok(())
    }

    fn pairs(&self, run: impl Fn(usize) -> io::Result<Figures>) -> io::Result<Vec<[Figures; 2]>> {
        let pair = |round: u32| {
            // They take turns at going first, lest one always inherit the other's aftermath.
            let first = round as usize % 2;
            let mut pair = [run(first)?, run(1 - first)?];
            pair.rotate_left(first);
            Ok(pair)
        };
        (0..self.options.rounds).map(pair).collect()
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
