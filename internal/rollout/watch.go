package rollout

import "github.com/yakgate/yakgate/internal/fleet"

type watcher struct{ wake func(fleet.Server) }

// Watch calls wake, which must not block, when what a server should have may have
// changed. Watch first, then read.
func (s *Service) Watch(server fleet.Server, wake func()) (cancel func()) {
	return s.watch(server, func(fleet.Server) { wake() })
}

// WatchAll is Watch for every server. One without an ID stands for all of its
// tenant's, and each tenant with items is named once after Run has begun.
func (s *Service) WatchAll(wake func(fleet.Server)) (cancel func()) {
	return s.watch(fleet.Server{}, wake)
}

func (s *Service) watch(server fleet.Server, wake func(fleet.Server)) (cancel func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	w := &watcher{wake}
	if s.watchers[server] == nil {
		s.watchers[server] = map[*watcher]struct{}{}
	}
	s.watchers[server][w] = struct{}{}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if delete(s.watchers[server], w); len(s.watchers[server]) == 0 {
			delete(s.watchers, server)
		}
	}
}

// notifyServer tells watchers of a change to one agent, if its tenant has items.
func (s *Service) notifyServer(server fleet.Server) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.catalogs[server.TenantID] == nil {
		return
	}
	for _, watched := range []fleet.Server{server, {}} {
		for w := range s.watchers[watched] {
			w.wake(server)
		}
	}
}

func (s *Service) notifyTenant(tenant string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for watched, watchers := range s.watchers {
		if watched.TenantID == tenant || watched.TenantID == "" {
			for w := range watchers {
				w.wake(fleet.Server{TenantID: tenant})
			}
		}
	}
}
