"""Has promtool run each of the dashboard's queries on a server's real metrics."""

import json
import re
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

dashboard = json.loads((Path(__file__).parents[2] / "deploy/grafana.json").read_text())
direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
page = direct.open(f"http://127.0.0.1:{sys.argv[2]}/metrics").read().decode()

# Each series gets the label that Prometheus adds, and grows by its value every minute.
series, labels = [], {}
for name, pairs, value in re.findall(r"^(\w+)(?:\{(.*)\})? (\S+)$", page, re.MULTILINE):
    series.append({"series": f'{name}{{instance="one",{pairs}}}', "values": f"0+{value}x5"})
    labels.setdefault(name, {"instance"}).update(re.findall(r'(\w+)="', pairs))

tests = []
for target in (it for panel in dashboard["panels"] for it in panel.get("targets", [])):
    query = target["expr"].replace("$instance", "one").replace("$__rate_interval", "4m")
    names = re.findall(r"\b(?:shale|process)_\w+", query)
    assert names and set(names) <= set(labels), query
    grouping = re.findall(r"\w+", " ".join(re.findall(r"\bby \((.*?)\)", query)))
    assert all(set(grouping) <= labels[name] for name in names), query
    # The query must give something, and that must have the labels of its legend.
    found = query
    for label in re.findall(r"\{\{(\w+)\}\}", target["legendFormat"]):
        marked = f'label_replace({found}, "has", "it", "{label}", ".+")'
        found = f'({marked} and on (has) label_replace(vector(1), "has", "it", "", ""))'
        found = f'label_replace({found}, "has", "", "", "")'
    expected = [{"labels": "{}", "value": 1}]
    tests.append({"expr": f"group({found})", "eval_time": "5m", "exp_samples": expected})
assert len(tests) > 30

for variable in dashboard["templating"]["list"]:
    if variable["type"] == "query":
        name, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
        assert label in labels[name]

with tempfile.NamedTemporaryFile("w") as file:
    group = {"interval": "1m", "input_series": series, "promql_expr_test": tests}
    json.dump({"tests": [group]}, file)
    file.flush()
    subprocess.run(["promtool", "test", "rules", file.name], check=True)
print("ok")
