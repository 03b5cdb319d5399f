// Package shell has SHELL and SCRIPT_RUN. Secrets reach a program through its
// environment and standard input, and never through its arguments.
package shell

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/agent/internal/supervisor"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// Commands returns SHELL, and SCRIPT_RUN for the executables in scriptsDir,
// which is an absolute path.
func Commands(scriptsDir string) []command.Command {
	shell := command.New(commandspec.MustBuiltin(commandspec.Shell), runText)
	script := command.New(commandspec.MustBuiltin(commandspec.ScriptRun),
		func(ctx context.Context, job command.Job, args commandspec.ScriptRunArgs) (command.Result, error) {
			path, err := findScript(scriptsDir, args.Name)
			if err != nil {
				return command.Result{}, err
			}
			p, err := newProgram(job, args.Name, args.ProcessArgs)
			if err != nil {
				return command.Result{}, err
			}
			p.Argv = append([]string{path}, args.Args...)
			return run(ctx, job, p)
		})
	shell.Supervised = true
	script.Supervised = true
	return []command.Command{shell, script}
}

func findScript(dir, name string) (string, error) {
	path := filepath.Join(dir, name)
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		entries, _ := os.ReadDir(dir)
		var names []string
		for _, entry := range entries {
			names = append(names, entry.Name())
		}
		return "", fault.Field("name", "there is no script %q in %s%s", name, dir, fault.Suggest(name, names))
	case err != nil:
		return "", fault.New(fault.ExecutionFailed, "read the scripts folder: %w", err)
	case !info.Mode().IsRegular():
		return "", fault.Field("name", "%s is a link or a folder; put the script itself there", path)
	case info.Mode()&0o111 == 0:
		return "", fault.Field("name", "%s is not executable; run chmod +x on it", path)
	}
	for _, p := range []string{path, dir} {
		if info, err := os.Stat(p); err != nil || info.Mode()&0o002 != 0 {
			return "", fault.New(fault.ExecutionFailed, "every user of this server may change %s, so it is not trusted; run chmod o-w on it", p)
		}
	}
	return path, nil
}

// newProgram returns a program with its user, folder and environment, and no command line yet.
func newProgram(job command.Job, name string, args commandspec.ProcessArgs) (supervisor.Program, error) {
	p := supervisor.Program{Name: name, Dir: "/", Stdin: args.Stdin}
	account, err := process.LookupUser(cmp.Or(args.User, strconv.Itoa(os.Geteuid())))
	// An agent in a container may itself run under a number that has no account.
	if err != nil && args.User != "" {
		return p, err
	}
	if account != nil {
		p.User = account
		p.Env = []string{"HOME=" + account.Home, "USER=" + account.Name, "LOGNAME=" + account.Name}
		if isDir(account.Home) {
			p.Dir = account.Home
		}
	}
	if args.Dir != "" {
		if !isDir(args.Dir) {
			return p, fault.Field("dir", "%q is not a folder on this server", args.Dir)
		}
		p.Dir = args.Dir
	}
	for _, variables := range []map[string]string{args.Env, args.SecretEnv} {
		for name, value := range variables {
			p.Env = append(p.Env, name+"="+value)
		}
	}
	p.Env = append(p.Env, "YAKGATE_JOB_ID="+job.ID(), "TRACEPARENT="+job.Traceparent())
	return p, nil
}

func run(ctx context.Context, job command.Job, p supervisor.Program) (command.Result, error) {
	job.Step("run", "running "+p.Name)
	return supervisor.Run(ctx, job, p)
}

func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}
