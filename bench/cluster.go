package main

import (
	"context"
	"errors"
	"net"
	"strings"
	"time"
)

const (
	clusterNodes = 3
	clusterSlots = 16384
)

// startCluster starts a Redis Cluster with no replicas.
func startCluster(ctx context.Context) (nodes []*server, stop func(), err error) {
	var started []*server
	stopAll := func() {
		for _, node := range started {
			node.stop()
		}
	}
	defer func() {
		if err != nil {
			stopAll()
		}
	}()
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	for i := range clusterNodes {
		node, err := startServer(ctx, "--cluster-enabled", "yes")
		if err != nil {
			return nil, nil, err
		}
		started = append(started, node)
		err = errors.Join(
			node.admin.ClusterAddSlotsRange(ctx, i*clusterSlots/clusterNodes, (i+1)*clusterSlots/clusterNodes-1).Err(),
			node.admin.Do(ctx, "cluster", "set-config-epoch", i+1).Err())
		for _, peer := range started[:i] {
			host, port, _ := net.SplitHostPort(peer.addr)
			err = errors.Join(err, node.admin.ClusterMeet(ctx, host, port).Err())
		}
		if err != nil {
			return nil, nil, err
		}
	}
	for _, node := range started {
		for !strings.Contains(node.admin.ClusterInfo(ctx).Val(), "cluster_state:ok") {
			if !sleep(ctx, 50*time.Millisecond) {
				return nil, nil, errors.New("the Redis Cluster did not form")
			}
		}
	}
	return started, stopAll, nil
}
