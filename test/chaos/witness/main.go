// Witness runs agents for the chaos test. Their one command, MARK, changes the host
// and is not safe to run twice: it appends a word to a file, and forks nothing.
package main

import (
	"context"
	"flag"
	"log"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands"
	"github.com/yakgate/yakgate/commandspec"
)

func main() {
	names := flag.String("names", "", "the agents' names, with commas between")
	gateways := flag.String("gateways", "", "the gateways' addresses, with commas between")
	token := flag.String("token", "", "the enrolment token")
	dir := flag.String("state-dir", "", "the folder for the agents' keys and journal")
	path := flag.String("file", "", "the file to which MARK appends")
	flag.Parse()

	log.SetFlags(log.Ltime | log.Lmicroseconds)
	file, err := os.OpenFile(*path, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		log.Fatal(err)
	}
	shared, err := agent.OpenJournal(filepath.Join(*dir, "journal"), nil)
	if err != nil {
		log.Fatal(err)
	}
	ended := make(chan error)
	for name := range strings.SplitSeq(*names, ",") {
		a, err := agent.New(agent.Config{
			Name: name, StateDir: filepath.Join(*dir, name), Gateways: strings.Split(*gateways, ","), Token: *token,
			Commands: []command.Command{mark(file), commands.Ping()}, Journal: shared, Logger: slog.With("agent", name),
		})
		if err != nil {
			log.Fatal(err)
		}
		go func() { ended <- a.Run(context.Background()) }()
	}
	log.Fatal(<-ended)
}

func mark(file *os.File) command.Command {
	spec := commandspec.Spec{
		Type: "MARK", Description: "Append a word to the witness file, and then take some time.",
		Schema: `{"required": ["word"], "properties": {"word": {"type": "string"}, "millis": {"type": "integer"}}}`,
	}
	type args struct {
		Word   string
		Millis int
	}
	return command.New(spec, func(ctx context.Context, _ command.Job, a args) (command.Result, error) {
		if _, err := file.WriteString(a.Word + "\n"); err != nil {
			return command.Result{}, err
		}
		select {
		case <-time.After(time.Duration(a.Millis) * time.Millisecond):
		case <-ctx.Done():
		}
		return command.Result{Changed: true}, ctx.Err()
	})
}
