// Package promquery runs a query with any version of Prometheus's client.
package promquery

import (
	"context"
	"reflect"
	"time"

	v1 "github.com/prometheus/client_golang/api/prometheus/v1"
	"github.com/prometheus/common/model"
)

// Now returns the present value of query, by Prometheus's clock. It calls API.Query
// by reflection, because newer versions return one more result before the error.
func Now(ctx context.Context, api v1.API, query string) (model.Value, v1.Warnings, error) {
	out := reflect.ValueOf(api.Query).Call([]reflect.Value{reflect.ValueOf(ctx), reflect.ValueOf(query), reflect.ValueOf(time.Time{})})
	value, _ := reflect.TypeAssert[model.Value](out[0])
	warnings, _ := reflect.TypeAssert[v1.Warnings](out[1])
	err, _ := reflect.TypeAssert[error](out[len(out)-1])
	return value, warnings, err
}
