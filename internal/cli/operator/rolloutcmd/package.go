package rolloutcmd

import (
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
)

// Package returns `yakgate package`.
func Package() *cobra.Command {
	return cli.Group("package", "Keep packages, and roll them out to agents", add(), assign(), listPackages(), dropVersion(), deletePackage())
}

func add() *cobra.Command {
	var (
		req                    apiv1.AddPackageRequest
		keyFile, signatureFile string
	)
	cmd := operator.Command("add NAME FILE", "Upload a version of a package; run it again to resume", func(ctx context.Context, s *operator.Session, args []string) (err error) {
		var key ed25519.PrivateKey
		switch {
		case req.GetVersion() == "":
			return cli.Usage("say which version this is, with --version")
		case keyFile != "" && signatureFile != "":
			return cli.Usage("give --sign-key or --signature, not both")
		case keyFile != "":
			key, err = client.LoadOrderKey(keyFile)
		case signatureFile != "":
			req.Signature, err = readSignature(signatureFile)
		}
		if err != nil {
			return err
		}
		sum, err := upload(ctx, s, args[1])
		if err == nil && key != nil {
			req.Signature, err = signing.SignPackage(key, sum)
		}
		if err != nil {
			return err
		}
		req.Name = args[0]
		req.Sha256 = hex.EncodeToString(sum)
		item, err := s.Rollouts.AddPackage(ctx, &req)
		if err != nil {
			return err
		}
		return s.Say(item, "%s %s has the SHA-256 %s", item.GetName(), req.GetVersion(), req.GetSha256())
	})
	cmd.Example = "  yakgate package add yak-agent ./yak-agent --version 1.4.0"
	flags := cmd.Flags()
	flags.Var(config.NotEmpty(&req.Version), "version", "the package's `VERSION`, which never changes")
	flags.Var(config.Choice(&req.Kind, "yak-agent", "top-level", "addon"), "kind", "the kind of package; needed the first time, unless NAME is yak-agent")
	flags.Var(config.NotEmpty(&req.Path), "path", "the `NAME` by which agents know it (default its own)")
	operator.DeclareKey(cmd, &req.IdempotencyKey)
	flags.Var(config.NotEmpty(&keyFile), "sign-key", "sign it with the private key in this `FILE`, for agents with --release-key")
	flags.Var(config.NotEmpty(&signatureFile), "signature", "pass on the detached signature in this `FILE`")
	return cmd
}

func openRegularFile(path string) (*os.File, int64, error) {
	info, err := os.Stat(path)
	if err == nil && (!info.Mode().IsRegular() || info.Size() == 0) {
		return nil, 0, fault.New(fault.InvalidArgs, "%s is empty, or not a plain file", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, 0, fault.New(fault.InvalidArgs, "%w", err)
	}
	return file, info.Size(), nil
}

func readSignature(path string) ([]byte, error) {
	file, _, err := openRegularFile(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, wirelimit.PackageSignatureBytes+1))
}

func upload(ctx context.Context, s *operator.Session, path string) ([]byte, error) {
	file, size, err := openRegularFile(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return s.Upload(ctx, file, size)
}

func assign() *cobra.Command {
	var version string
	cmd := newStartCommand("assign NAME", "Roll a version of a package out", func(ctx context.Context, s *operator.Session, f *startCommand, args []string) (*apiv1.Rollout, error) {
		return s.Rollouts.AssignPackage(ctx, &apiv1.AssignPackageRequest{
			Name: args[0], Version: version, Selector: f.selector, All: f.all, Again: f.again, Priority: f.givenPriority(),
			Plan: &f.options, IdempotencyKey: f.key,
		})
	}).withTargetFlags()
	cmd.Flags().Var(config.NotEmpty(&version), "version", "this `VERSION` (default the one added last)")
	return cmd
}

func listPackages() *cobra.Command {
	return operator.Command("list", "List packages and their versions", func(ctx context.Context, s *operator.Session, _ []string) error {
		all := client.All(ctx, s.Rollouts.ListPackages, &apiv1.ListPackagesRequest{}, (*apiv1.ListPackagesResponse).GetPackages)
		if s.JSON {
			return operator.List(s, "packages", all, nil, nil)
		}
		table := term.NewTable(s.Out, "NAME", "KIND", "VERSION", "BYTES", "STATE", "AGENTS", "SHA-256")
		for item, err := range all {
			if err != nil {
				return err
			}
			if n := item.GetNotRestored(); n > 0 {
				s.Note("%s: %d not restored after a rollback; see which with %s", item.GetName(), n, s.Hint("rollout list"))
			}
			for _, v := range item.GetVersions() {
				agents := operator.If(v.GetVersion() == item.GetAssignment().GetVersion(), assignedAgents(item.GetAssignment()))
				table.Row(item.GetName(), item.GetKind(), v.GetVersion(), fmt.Sprint(v.GetSize()), versionState(item, v), agents, v.GetDigest())
			}
		}
		return table.Flush()
	})
}

func dropVersion() *cobra.Command {
	return operator.Command("drop NAME VERSION", "Drop a version that is not assigned", func(ctx context.Context, s *operator.Session, args []string) error {
		item, err := s.Rollouts.DeletePackageVersion(ctx, &apiv1.DeletePackageVersionRequest{Name: args[0], Version: args[1]})
		if err != nil {
			return err
		}
		return s.Say(item, "dropped %s %s", item.GetName(), args[1])
	})
}

func deletePackage() *cobra.Command {
	return newStartCommand("delete NAME", "Remove a package from its agents in waves, and then delete all its versions",
		func(ctx context.Context, s *operator.Session, f *startCommand, args []string) (*apiv1.Rollout, error) {
			return s.Rollouts.DeletePackage(ctx, &apiv1.DeletePackageRequest{Name: args[0], Plan: &f.options, IdempotencyKey: f.key})
		}).cmd
}
