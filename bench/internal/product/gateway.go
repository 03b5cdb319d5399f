// Package product sets yakgate up as its users would: the real binary with its
// default settings, and agents of the real library that enrol over mTLS.
package product

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/bench/internal/env"
)

// Setup is how gateways are started.
type Setup struct {
	Env    *env.Env
	Binary string
	// Store is a Redis URL, or empty for the embedded store.
	Store string
	// Flags are added to the command line.
	Flags []string
	// Variables are added to the environment, as NAME=VALUE.
	Variables []string
}

// Gateway is a `yakgate serve` process. It keeps its folder and ports across a restart.
type Gateway struct {
	*env.Process
	Setup
	Dir string
	// Client has the owner's key.
	Client *client.Client

	profile                     client.Profile
	agentAddr, apiAddr, opsAddr string
}

// Start starts a gateway. If copyOf names another gateway's folder, the new folder begins as a copy of it.
func (s Setup) Start(ctx context.Context, copyOf string) (g *Gateway, err error) {
	g = &Gateway{Setup: s}
	g.Dir, err = s.Env.Folder("gateway")
	if err != nil {
		return nil, err
	}
	if copyOf != "" {
		if err := os.CopyFS(g.Dir, os.DirFS(copyOf)); err != nil {
			return nil, err
		}
		if err := os.Remove(filepath.Join(g.Dir, "admin.json")); err != nil { // the profile has the other gateway's address
			return nil, err
		}
	}
	for _, addr := range []*string{&g.agentAddr, &g.apiAddr, &g.opsAddr} {
		*addr, err = s.Env.Addr(ctx)
		if err != nil {
			return nil, err
		}
	}
	if err := g.Start(ctx); err != nil {
		return nil, err
	}
	g.profile, err = client.LoadProfile(filepath.Join(g.Dir, "admin.json"))
	if err != nil {
		return nil, err
	}
	g.Client, err = client.New(g.profile, client.WithRetry(env.Timeout))
	if err != nil {
		return nil, err
	}
	s.Env.Defer(func() { _ = g.Client.Close() })
	return g, nil
}

// Start starts the gateway again after Kill or Stop, and waits until it is ready.
func (g *Gateway) Start(ctx context.Context) (err error) {
	args := []string{"serve", "--data-dir", g.Dir, "--agent-listen", g.agentAddr, "--api-listen", g.apiAddr, "--ops-listen", g.opsAddr}
	if g.Store != "" {
		args = append(args, "--store", g.Store)
	}
	cmd := env.Command(ctx, g.Binary, append(args, g.Flags...)...)
	cmd.Env = append(cmd.Env, g.Variables...)
	g.Process, err = g.Env.Start("the gateway", cmd)
	if err != nil {
		return err
	}
	return g.Await(ctx, "the gateway to be ready", func() bool {
		_, err := g.ops(ctx, "/readyz")
		return err == nil
	})
}

// ops gets a page from the ops listener.
func (g *Gateway) ops(ctx context.Context, path string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+g.opsAddr+path, nil)
	if err != nil {
		return nil, err
	}
	request.Close = true
	return fetch(http.DefaultClient, request, http.StatusOK)
}

// fetch returns the body of a reply, which must have the given status.
func fetch(c *http.Client, request *http.Request, status int) ([]byte, error) {
	reply, err := c.Do(request)
	if err != nil {
		return nil, err
	}
	defer reply.Body.Close()
	if reply.StatusCode != status {
		return nil, fmt.Errorf("%s answers %s", request.URL, reply.Status)
	}
	return io.ReadAll(reply.Body)
}

// SaveProfile writes one of pprof's profiles to a file. The gateway needs --pprof.
func (g *Gateway) SaveProfile(ctx context.Context, name, file string) error {
	profile, err := g.ops(ctx, "/debug/pprof/"+name)
	if err != nil {
		return err
	}
	return os.WriteFile(file, profile, 0o600)
}
