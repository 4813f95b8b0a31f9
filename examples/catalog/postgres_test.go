package main

import (
	"context"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral/internal/testenv/pgtest"
)

// postgres is a server of the test's own, with the schema loaded.
type postgres struct {
	addr, url string
	pool      *pgxpool.Pool
}

func startPostgres(t *testing.T) postgres {
	pg := connect(t, pgtest.Start(t))
	schema, err := os.ReadFile("schema.sql")
	require.NoError(t, err)
	pg.exec(t, "CREATE EXTENSION pg_stat_statements; "+string(schema))
	return pg
}

func (pg postgres) startStandby(t *testing.T) postgres {
	return connect(t, pgtest.StartStandby(t, pg.addr))
}

// delay makes a standby apply each commit d after it was made.
func (pg postgres) delay(t *testing.T, d time.Duration) {
	ms := strconv.FormatInt(d.Milliseconds(), 10)
	pg.exec(t, "ALTER SYSTEM SET recovery_min_apply_delay = "+ms)
	pg.exec(t, "SELECT pg_reload_conf()")
	pg.await(t, "SELECT setting = $1 FROM pg_settings WHERE name = 'recovery_min_apply_delay'", ms)
}

// await repeats a query until it gives true.
func (pg postgres) await(t *testing.T, sql string, args ...any) {
	t.Helper()
	eventually(t, sql, func() (ok bool) {
		require.NoError(t, pg.pool.QueryRow(t.Context(), sql, args...).Scan(&ok))
		return ok
	})
}

func connect(t *testing.T, addr string) postgres {
	pool, err := pgxpool.New(t.Context(), pgtest.URL(addr))
	require.NoError(t, err)
	t.Cleanup(pool.Close)
	return postgres{addr, pgtest.URL(addr), pool}
}

func (pg postgres) exec(t *testing.T, sql string) {
	t.Helper()
	_, err := pg.pool.Exec(t.Context(), sql)
	require.NoError(t, err)
}

// reads returns how many queries for products the server ran while do did, and how many rows they gave.
func (pg postgres) reads(t *testing.T, do func()) (queries, rows int) {
	t.Helper()
	pg.exec(t, "SELECT pg_stat_statements_reset()")
	do()
	require.NoError(t, pg.pool.QueryRow(t.Context(), `SELECT coalesce(sum(calls), 0), coalesce(sum(rows), 0)
		FROM pg_stat_statements WHERE query LIKE 'SELECT id, name%'`).Scan(&queries, &rows))
	return queries, rows
}

// block holds up every query of a table until release is called.
func (pg postgres) block(t *testing.T, table string) (release func()) {
	tx, err := pg.pool.Begin(t.Context())
	require.NoError(t, err)
	release = func() { _ = tx.Rollback(context.Background()) }
	t.Cleanup(release)
	_, err = tx.Exec(t.Context(), "LOCK TABLE "+table)
	require.NoError(t, err)
	return release
}

// patience bounds waits for things that are sure to happen. No test is timed by it.
const patience = time.Minute

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(10 * time.Millisecond) {
		require.False(t, time.Now().After(deadline), "gave up waiting until %s", what)
	}
}
