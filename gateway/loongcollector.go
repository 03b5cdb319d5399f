package gateway

import (
	"context"

	"github.com/yakgate/yakgate/gateway/internal/adapters/loongcollector"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/fault"
)

func (l LoongCollector) parse() (c loongcollector.Config, err error) {
	if l.Listen != "" && len(l.Allow) == 0 {
		return c, fault.Field("--loongcollector-allow",
			"is required, because these agents have no credentials; name their network, such as 10.0.0.0/8")
	}
	c.Allow, err = parseNetworks("--loongcollector-allow", l.Allow)
	if err != nil {
		return c, err
	}
	c.Interval = l.Interval
	c.Dialect, err = loongcollector.ParseDialect(l.Dialect)
	return c, err
}

func (s *Server) wireLoongCollector(ctx context.Context) error {
	if s.loongListener == nil {
		return nil
	}
	c, err := s.config.Adapters.LoongCollector.parse()
	if err != nil {
		return err
	}
	c.TenantID, err = s.access.TenantID(ctx, s.config.Adapters.LoongCollector.Tenant)
	if err != nil {
		return fault.Field("--loongcollector-tenant", "%w", err)
	}
	c.Fleet = s.fleet
	c.Presence = s.presence
	c.Jobs = s.jobs
	c.Rollouts = s.rollouts
	c.Logger = s.config.Logger
	adapter := loongcollector.New(c)
	s.workers = append(s.workers, func(ctx context.Context) error {
		return s.servePlainHTTP(ctx, listen.LoongCollector, s.loongListener, adapter)
	})
	return nil
}
