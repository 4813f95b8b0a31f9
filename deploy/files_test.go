// Package deploy_test checks the alerts and the dashboard against Prometheus.
package deploy_test

import (
	"cmp"
	"encoding/json"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"github.com/corralcache/corral/internal/testenv"
)

func TestPromtool(t *testing.T) {
	for _, args := range []string{"check rules --lint-fatal alerts.yml", "test rules alerts_test.yml"} {
		out, err := exec.CommandContext(t.Context(), testenv.Program(t, "promtool"), strings.Fields(args)...).CombinedOutput()
		assert.NoError(t, err, "promtool %s:\n%s", args, out)
	}
}

func TestEveryAlertIsTestedAndDocumented(t *testing.T) {
	var cases struct {
		Tests []struct {
			Checks []struct {
				Alertname string
				Expected  []yaml.Node `yaml:"exp_alerts"`
			} `yaml:"alert_rule_test"`
		}
	}
	require.NoError(t, yaml.Unmarshal(read(t, "alerts_test.yml"), &cases))
	fires, rests := map[string]bool{}, map[string]bool{}
	for _, test := range cases.Tests {
		for _, check := range test.Checks {
			if len(check.Expected) > 0 {
				fires[check.Alertname] = true
			} else {
				rests[check.Alertname] = true
			}
		}
	}
	for name := range alerts(t) {
		assert.True(t, fires[name], "no case makes %s fire", name)
		assert.True(t, rests[name], "no case has %s at rest", name)
		for _, page := range []string{"README.md", "../docs/runbook.md"} {
			assert.True(t, strings.Contains(string(read(t, page)), name), "%s does not mention %s", page, name)
		}
	}
}

func read(t *testing.T, name string) []byte {
	data, err := os.ReadFile(name)
	require.NoError(t, err)
	return data
}

// A query is PromQL, and the labels of its result that are shown to people.
type query struct {
	expr  string
	shown []string
}

var (
	annotationLabel = regexp.MustCompile(`\$labels\.(\w+)`)
	legendLabel     = regexp.MustCompile(`\{\{\s*(\w+)\s*\}\}`)
	labelValues     = regexp.MustCompile(`^label_values\((.+), (\w+)\)$`)
)

func captures(pattern *regexp.Regexp, text string) (groups []string) {
	for _, match := range pattern.FindAllStringSubmatch(text, -1) {
		groups = append(groups, match[1])
	}
	return groups
}

// alerts returns the alerts' queries by name.
func alerts(t *testing.T) map[string]query {
	var file struct {
		Groups []struct {
			Rules []struct {
				Alert, Expr string
				Annotations struct{ Summary string }
			}
		}
	}
	require.NoError(t, yaml.Unmarshal(read(t, "alerts.yml"), &file))
	queries := map[string]query{}
	for _, group := range file.Groups {
		for _, rule := range group.Rules {
			queries[rule.Alert] = query{rule.Expr, captures(annotationLabel, rule.Annotations.Summary)}
		}
	}
	require.NotEmpty(t, queries)
	return queries
}

// dashboard returns the queries of the variables and panels, as Grafana sends them.
// Variables that are not in selected are set to "All".
func dashboard(t *testing.T, selected map[string]string) (queries []query) {
	var file struct {
		Templating struct {
			List []struct{ Name, Type, Query, AllValue string }
		}
		Panels []struct {
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	data := read(t, "dashboard.json")
	require.NoError(t, json.Unmarshal(data, &file))
	for _, panel := range file.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, query{target.Expr, captures(legendLabel, target.LegendFormat)})
		}
	}
	require.Len(t, queries, strings.Count(string(data), `"expr"`), "a collapsed row hides its panels from this test")

	values := []string{"$__rate_interval", "1m", "$__range", "1h"}
	for _, variable := range file.Templating.List {
		if variable.Type == "query" {
			if match := labelValues.FindStringSubmatch(variable.Query); match != nil {
				queries = append(queries, query{match[1], match[2:]})
			} else {
				expr, ok := strings.CutPrefix(variable.Query, "query_result")
				require.True(t, ok, variable.Query)
				queries = append(queries, query{expr, []string{variable.Name}})
			}
			values = append(values, "$"+variable.Name, cmp.Or(selected[variable.Name], variable.AllValue))
		}
	}
	for i := range queries {
		queries[i].expr = strings.NewReplacer(values...).Replace(queries[i].expr)
	}
	return queries
}
