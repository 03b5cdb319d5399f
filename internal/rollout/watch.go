package rollout

import "github.com/yakgate/yakgate/internal/fleet"

type watcher struct{ notify func(fleet.Server) }

// Watch calls notify when a server's desired items may have changed. notify must not block.
// Call Watch before Desired, so that no change is missed.
func (s *Service) Watch(server fleet.Server, notify func()) (cancel func()) {
	return s.watch(server, func(fleet.Server) { notify() })
}

// WatchAll is Watch for every server. A server without an ID stands for all servers of its tenant.
// After Run has begun, notify is called in that way once for each tenant that has items.
func (s *Service) WatchAll(notify func(fleet.Server)) (cancel func()) {
	return s.watch(fleet.Server{}, notify)
}

func (s *Service) watch(server fleet.Server, notify func(fleet.Server)) (cancel func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	w := &watcher{notify}
	if s.watchers[server] == nil {
		s.watchers[server] = map[*watcher]struct{}{}
	}
	s.watchers[server][w] = struct{}{}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.watchers[server], w)
		if len(s.watchers[server]) == 0 {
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
			w.notify(server)
		}
	}
}

func (s *Service) notifyTenant(tenant string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for watched, watchers := range s.watchers {
		if watched.TenantID == tenant || watched.TenantID == "" {
			for w := range watchers {
				w.notify(fleet.Server{TenantID: tenant})
			}
		}
	}
}
