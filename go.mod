module github.com/corralcache/corral

go 1.26.0

// Each version here raises that of every importer. So it is the oldest since December 2024, or
// what another module here requires, unless it has a reason. .ci/newest tests the newest.
require (
	github.com/alicebob/miniredis/v2 v2.40.0 // the first that works under synctest
	github.com/cespare/xxhash/v2 v2.3.0
	github.com/go-json-experiment/json v1.27.0
	github.com/klauspost/compress v1.18.0
	github.com/maypok86/otter/v2 v2.4.0 // earlier ones can outgrow their bound, and crash under synctest
	github.com/prometheus/client_golang v1.21.0
	github.com/prometheus/common v0.62.0
	github.com/redis/go-redis/v9 v9.22.0 // earlier ones lose pub/sub messages or hang on short ones, and before 9.19 repeat writes
	github.com/stretchr/testify v1.12.1
	github.com/vmihailenco/msgpack/v5 v5.4.1
	github.com/vmihailenco/tagparser/v2 v2.0.0
	github.com/yuin/gopher-lua v1.1.1
	go.opentelemetry.io/otel v1.34.0
	go.opentelemetry.io/otel/metric v1.34.0
	go.opentelemetry.io/otel/sdk v1.34.0
	go.opentelemetry.io/otel/sdk/metric v1.34.0
	go.opentelemetry.io/otel/trace v1.34.0
	go.uber.org/goleak v1.3.0
	go.yaml.in/yaml/v3 v3.0.5
	golang.org/x/sync v0.11.0
	google.golang.org/protobuf v1.36.2
	pgregory.net/rapid v1.2.0
)

require (
	github.com/beorn7/perks v1.0.1 // indirect
	github.com/go-logr/logr v1.4.2 // indirect
	github.com/go-logr/stdr v1.2.2 // indirect
	github.com/google/uuid v1.6.0 // indirect
	github.com/json-iterator/go v1.1.12 // indirect
	github.com/kylelemons/godebug v1.1.0 // indirect
	github.com/modern-go/concurrent v0.0.0-20180306012644-bacd9c7ef1dd // indirect
	github.com/modern-go/reflect2 v1.0.2 // indirect
	github.com/munnerz/goautoneg v0.0.0-20191010083416-a7dc8b61c822 // indirect
	github.com/prometheus/client_model v0.6.1 // indirect
	github.com/prometheus/procfs v0.15.1 // indirect
	go.opentelemetry.io/auto/sdk v1.1.0 // indirect
	go.uber.org/atomic v1.11.0 // indirect
	golang.org/x/sys v0.30.0 // indirect
)
