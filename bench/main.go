// Bench measures yakgate beside NATS JetStream and two relays with no store.
// docs/performance.md has the method and the figures.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/yakgate/yakgate/bench/internal/env"
	"github.com/yakgate/yakgate/bench/internal/experiment"
	"github.com/yakgate/yakgate/bench/internal/loadgen"
	"github.com/yakgate/yakgate/bench/internal/product"
	"github.com/yakgate/yakgate/bench/internal/reference"
	"github.com/yakgate/yakgate/bench/internal/report"
	"github.com/yakgate/yakgate/bench/internal/simulated"
	"github.com/yakgate/yakgate/internal/base/fault"
)

func main() {
	var err error
	switch os.Getenv(env.RoleVariable) {
	case loadgen.Role:
		err = loadgen.Serve(map[string]loadgen.Factory{
			product.Kind: product.Agents, reference.JetStream: reference.JetStreamAgents,
			reference.GRPC: reference.RelayAgents, reference.TLS: reference.RelayAgents,
		})
	case reference.RelayRole:
		err = reference.ServeRelay(context.Background(), os.Args[1:])
	case simulated.Role:
		err = simulated.Serve(context.Background(), os.Args[1:])
	default:
		ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
		debug.SetGCPercent(400) // the callers should take as little of the machine as they can
		err = run(ctx, os.Args[1:], os.Stdout, os.Stderr)
		stop()
	}
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

type options struct {
	experiment.Config
	json, write bool
}

func parse(args []string, stderr io.Writer) (o options, err error) {
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.SetOutput(stderr)
	quick := flags.Bool("quick", false, "measure the first eight ratios, in fewer and shorter rounds")
	tiny := flags.Bool("tiny", false, "run every experiment at a size that only shows that it works")
	only := flags.String("only", "", "measure only these `rows`, of "+strings.Join(experiment.Rows(), ", ")+"; or none")
	flags.BoolVar(&o.json, "json", false, "print JSON in place of tables")
	flags.BoolVar(&o.write, "write", false, "put the figures into "+report.PageFile+", and draw its chart")
	flags.StringVar(&o.Dir, "dir", os.TempDir(), "keep the servers' files under this `folder`, whose disk is then measured")
	flags.StringVar(&o.Profiles, "profiles", "", "save profiles of the gateway and its agents in this `folder`")
	flags.StringVar(&o.Gateway, "gateway", "", "measure this yakgate `binary`, and not one built from the checkout")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	o.Size = experiment.Full()
	o.Rows = experiment.Rows()
	o.Progress = stderr
	switch {
	case flags.NArg() > 0:
		return o, fmt.Errorf("%q is not a flag; choose rows with --only", flags.Arg(0))
	case o.write && (*quick || *tiny || o.Profiles != ""):
		return o, errors.New("--write publishes figures, so it cannot go with --quick, --tiny or --profiles")
	case *tiny:
		o.Size = experiment.Tiny()
		fmt.Fprintln(stderr, "The sizes are not those that the tables name, and the figures mean nothing.")
	case *quick:
		o.Size = experiment.Quick()
		o.Rows = nil
		for _, t := range report.Targets()[:8] {
			o.Rows = append(o.Rows, t.Key)
		}
	}
	chosen := strings.FieldsFunc(strings.ToLower(*only), func(r rune) bool { return r == ',' || r == ' ' })
	if len(chosen) > 0 {
		o.Rows = slices.DeleteFunc(chosen, func(row string) bool { return row == "none" })
	}
	for _, row := range o.Rows {
		if !slices.Contains(experiment.Rows(), row) {
			return o, fmt.Errorf("there is no row %q%s; --help lists them", row, fault.Suggest(row, experiment.Rows()))
		}
	}
	return o, nil
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	o, err := parse(args, stderr)
	if err != nil {
		return err
	}
	if o.Profiles != "" {
		if err := os.MkdirAll(o.Profiles, 0o750); err != nil {
			return err
		}
	}
	root, err := goCommand(ctx, "list", "-m", "-f", "{{.Dir}}", "github.com/yakgate/yakgate")
	if err == nil && len(o.Rows) > 0 {
		err = build(ctx, root, &o.Config)
	}
	if err != nil {
		return err
	}
	samples, failure := experiment.Run(ctx, o.Config)
	// A run that failed or was interrupted still writes the rows that succeeded, since they took long to measure.
	r := report.New(samples, machine(context.WithoutCancel(ctx)))
	if o.write {
		failure = errors.Join(failure, r.Write(root))
	}
	if failure != nil {
		return failure
	}
	if o.json {
		err = json.NewEncoder(stdout).Encode(r)
	} else {
		_, err = io.WriteString(stdout, r.Text())
	}
	if n := r.Figures["large_fleet.degraded_agents"].Most; n > 0 {
		return fmt.Errorf("%v live agents were marked degraded", n)
	}
	return err
}
