package experiment

import (
	"context"
	"time"

	"github.com/yakgate/yakgate/bench/internal/callers"
	"github.com/yakgate/yakgate/bench/internal/product"
)

// redisRoundTrip is the distance of a Redis in another zone of the same region.
const redisRoundTrip = 2 * time.Millisecond

// crossGateway keeps one server busy through the gateway that has its agent, and through another.
func (r *run) crossGateway(ctx context.Context) error {
	redis, err := product.StartRedis(ctx, r.env)
	if err != nil {
		return err
	}
	url, err := redis.AtDistance(ctx, r.env, redisRoundTrip)
	if err != nil {
		return err
	}
	f, err := r.newFleet(ctx, url, 1)
	if err != nil {
		return err
	}
	if _, err := f.Connect(ctx, product.DialLimit); err != nil {
		return err
	}
	other, err := r.setup(url).Start(ctx, f.Gateways[0].Dir)
	if err != nil {
		return err
	}
	keys := []string{"own_gateway.jobs_per_s", "other_gateway.jobs_per_s"}
	gateways := []*product.Gateway{f.Gateways[0], other}
	err = runRounds(r.Rounds, len(gateways), func(i int) error {
		result, err := callers.For(ctx, r.LoadTime, r.Callers, func(ctx context.Context, n int) error {
			_, err := f.RunThrough(ctx, gateways[i].Client, n, product.Ping)
			return err
		})
		r.Add(keys[i], result.Rate())
		return err
	})
	if err != nil {
		return err
	}
	r.Divide("cross_gateway", keys[1], keys[0])
	return f.Check()
}
