package main

import (
	"context"
	"os"
	"strconv"
	"strings"
	"time"
)

// redisWork is what some servers have done, together.
type redisWork struct {
	commands, in, out, cpu float64
	busMessages, busBytes  float64 // of a Cluster; the bytes are known only on Linux
	connections            int     // at the end
}

func (w redisWork) per(seconds float64) redisWork {
	return redisWork{w.commands / seconds, w.in / seconds, w.out / seconds, w.cpu / seconds, w.busMessages / seconds, w.busBytes / seconds, w.connections}
}

// workDuring returns what nodes do while during runs, apart from telling it.
func workDuring(ctx context.Context, nodes []*server, during func() error) (w redisWork, seconds float64, err error) {
	before := make([]map[string]float64, len(nodes))
	for i, node := range nodes {
		if before[i], err = node.totals(ctx); err != nil {
			return w, 0, err
		}
	}
	began := time.Now()
	if err := during(); err != nil {
		return w, 0, err
	}
	seconds = time.Since(began).Seconds()
	for i, node := range nodes {
		after, err := node.totals(ctx)
		if err != nil {
			return w, 0, err
		}
		grown := func(field string) float64 { return after[field] - before[i][field] }
		w.commands += grown("total_commands_processed") - before[i]["own_commands"]
		w.in += grown("total_net_input_bytes") - before[i]["own_input"]
		w.out += grown("total_net_output_bytes") - before[i]["own_output"]
		w.cpu += grown("used_cpu_user") + grown("used_cpu_sys")
		w.connections += int(after["connected_clients"]) - 1
		if after["cluster_enabled"] == 1 {
			w.busMessages += grown("cluster_stats_messages_sent")
			w.busBytes += grown("wchar") - grown("total_net_output_bytes") // INFO has no count of them
		}
	}
	return w, seconds, nil
}

// totals returns the numbers that s and Linux keep of it, and what asking for them adds.
func (s *server) totals(ctx context.Context) (map[string]float64, error) {
	totals := map[string]float64{}
	read := func(text string) {
		for line := range strings.Lines(text) {
			field, value, _ := strings.Cut(line, ":")
			totals[field], _ = strconv.ParseFloat(strings.TrimSpace(value), 64)
		}
	}
	answered := func(request, reply string) {
		read(reply)
		totals["own_commands"]++
		totals["own_input"] += float64(len(request))
		totals["own_output"] += float64(len("=" + strconv.Itoa(len(reply)) + "\r\ntxt:" + reply + "\r\n"))
	}
	info, err := s.admin.Info(ctx).Result()
	if answered("*1\r\n$4\r\ninfo\r\n", info); err != nil || totals["cluster_enabled"] == 0 {
		return totals, err
	}
	written, _ := os.ReadFile("/proc/" + strconv.Itoa(int(totals["process_id"])) + "/io")
	read(string(written))
	info, err = s.admin.ClusterInfo(ctx).Result()
	answered("*2\r\n$7\r\ncluster\r\n$4\r\ninfo\r\n", info)
	return totals, err
}
