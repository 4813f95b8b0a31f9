package recipes

import (
	"context"
	"errors"
	"time"

	"github.com/corralcache/corral"
)

// A Price was struct{ Dollars float64 } in the previous release.
type Price struct{ Cents int }

// PriceOf returns the price of a product.
func PriceOf(ctx context.Context, cache *corral.Cache, sku string, fetch func(context.Context) (Price, error)) (Price, error) {
	return corral.GetOrFetch(ctx, cache, "price:"+sku, time.Hour, fetch, corral.WithVersion(1)) // the default is 0
}

// A Report is Partial if one of its sources did not answer.
type Report struct {
	Total   int
	Partial bool
}

// An older value that is already cached stays until it expires. In a batch fetch, ExpireAt applies to every id.

// DailyReport caches a report only if it is complete.
func DailyReport(ctx context.Context, cache *corral.Cache, day string, build func(context.Context) (Report, error)) (Report, error) {
	return corral.GetOrFetch(ctx, cache, "report:"+day, time.Hour, func(ctx context.Context) (Report, error) {
		report, err := build(ctx)
		if report.Partial {
			corral.ExpireAt(ctx, time.Time{}) // in the past: return it, but do not store it
		}
		return report, err
	})
}

// ErrWithdrawn is the origin's answer for an article that may no longer be shown.
var ErrWithdrawn = errors.New("the article was withdrawn")

// sql.ErrNoRows and corral.ErrNotFound count as permanent without being marked. corral learns
// of the withdrawal only at the next fetch, so call Delete if it must take effect at once.

// Article serves an old text while the origin is down, but not once it has said ErrWithdrawn.
func Article(ctx context.Context, cache *corral.Cache, slug string, load func(context.Context) (string, error)) (string, error) {
	return corral.GetOrFetch(ctx, cache, "article:"+slug, time.Minute, func(ctx context.Context) (string, error) {
		text, err := load(ctx)
		if errors.Is(err, ErrWithdrawn) {
			return "", corral.Permanent(err)
		}
		return text, err
	}, corral.WithStaleIfError(time.Hour))
}

// A Token stops working at Expires.
type Token struct {
	Secret  string
	Expires time.Time
}

// AccessToken never returns a cached token that has less than a minute left.
func AccessToken(ctx context.Context, cache *corral.Cache, issue func(context.Context) (Token, error)) (Token, error) {
	return corral.GetOrFetch(ctx, cache, "token:billing", time.Hour, func(ctx context.Context) (Token, error) {
		token, err := issue(ctx)
		if err == nil {
			corral.ExpireAt(ctx, token.Expires.Add(-time.Minute))
		}
		return token, err
	})
}
