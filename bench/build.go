package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/shirou/gopsutil/v4/cpu"
	"github.com/shirou/gopsutil/v4/mem"

	"github.com/yakgate/yakgate/bench/internal/experiment"
)

// goCommand runs the go command, and returns what it prints.
func goCommand(ctx context.Context, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, "go", args...)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("go %s: %w; run the benchmark from a checkout, with `go -C bench run .`", strings.Join(args, " "), err)
	}
	return strings.TrimSpace(string(out)), nil
}

// build compiles the servers that the chosen rows need, and puts their paths into c.
func build(ctx context.Context, root string, c *experiment.Config) (err error) {
	compile := func(program string) (string, error) {
		binary := filepath.Join(root, ".cache", "bench-bin", program)
		_, err := goCommand(ctx, "-C", root, "build", "-buildvcs=false", "-o", binary, "./cmd/"+program)
		return binary, err
	}
	if c.Gateway == "" {
		c.Gateway, err = compile("yakgate")
	}
	if err == nil && slices.Contains(c.Rows, "query") {
		c.Agent, err = compile("yak-agent")
	}
	if err != nil {
		return err
	}
	c.NATS, err = goCommand(ctx, "tool", "-n", "nats-server")
	return err
}

// machine describes what the figures were measured on.
func machine(ctx context.Context) string {
	model, gib := "an unknown processor", 0.0
	if info, err := cpu.InfoWithContext(ctx); err == nil && len(info) > 0 {
		model = info[0].ModelName
	}
	if m, err := mem.VirtualMemoryWithContext(ctx); err == nil {
		gib = float64(m.Total) / (1 << 30)
	}
	nats, _ := goCommand(ctx, "list", "-m", "-f", "{{.Version}}", "github.com/nats-io/nats-server/v2")
	text := fmt.Sprintf("Measured on %d cores of %s with %.0f GiB, %s/%s, %s, NATS %s",
		runtime.NumCPU(), model, gib, runtime.GOOS, runtime.GOARCH, runtime.Version(), nats)
	if out, err := exec.CommandContext(ctx, "redis-server", "--version").Output(); err == nil {
		_, rest, _ := strings.Cut(string(out), "v=")
		version, _, _ := strings.Cut(rest, " ")
		text += ", Redis " + version
	}
	return text + "."
}
