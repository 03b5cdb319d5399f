package fleetcmd

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Events returns `yakgate events`.
func Events() *cobra.Command {
	var (
		filter          apiv1.EventFilter
		cursor          string
		details         []string
		follow, onlyNew bool
	)
	cmd := operator.Command("events", "Print the event log, oldest first", func(ctx context.Context, s *operator.Session, _ []string) (err error) {
		if onlyNew && (!follow || cursor != "") {
			return cli.Usage("--new goes with --follow, and not with --cursor")
		}
		for i, typed := range filter.GetTypes() {
			filter.Types[i] = operator.CommandType(typed)
		}
		filter.Details, err = operator.ParsePairs("--detail", details)
		if err != nil {
			return err
		}
		name := s.ServerNames(ctx)
		line := func(e *apiv1.Event) string { return eventLine(e, name(e.GetServerId())) }
		if follow {
			return operator.Stream(ctx, s, s.WatchEvents(ctx, &apiv1.WatchEventsRequest{Cursor: cursor, FromNow: onlyNew, Filter: &filter}), line)
		}
		events := s.ListEvents(ctx, &apiv1.ListEventsRequest{PageToken: cursor, Filter: &filter})
		if s.JSON {
			return operator.List(s, "events", events, nil, nil)
		}
		return operator.Stream(ctx, s, events, line)
	})
	flags := cmd.Flags()
	flags.BoolVarP(&follow, "follow", "f", false, "keep printing events as they happen")
	flags.BoolVar(&onlyNew, "new", false, "with --follow, skip what is in the log already")
	flags.StringVar(&cursor, "cursor", "", "begin after the event with this `CURSOR`, which --json shows")
	flags.Var(config.List(&filter.Types), "type", "only events of this `TYPE`, such as COMMAND_RESULT")
	flags.StringVar(&filter.ServerId, "agent", "", "only events about the agent with this `NAME`")
	flags.StringVar(&filter.JobId, "job", "", "only events about the job with this `ID`")
	flags.StringVar(&filter.Actor, "actor", "", "only what this `ACTOR` did: an API key's name or ID, or an actor as events show it")
	flags.StringArrayVar(&details, "detail", nil, "only events with the detail `K=V`; K= matches those without it")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("agent", operator.CompleteAgent))
	return cmd
}

func eventLine(e *apiv1.Event, server string) string {
	words := []string{operator.Time(e.GetTime()), e.GetType()}
	add := func(key, value string) {
		if strings.ContainsAny(value, ` "=`) {
			value = strconv.Quote(value)
		}
		if value != "" {
			words = append(words, key+"="+value)
		}
	}
	add("server", server)
	add("job", e.GetJobId())
	add("state", cmp.Or(operator.Word(e.GetJobState()), operator.Word(e.GetAgentState())))
	add("by", e.GetActor())
	for _, key := range slices.Sorted(maps.Keys(e.GetDetails())) {
		if value := e.GetDetails()[key]; key != "server_name" || value != server {
			add(key, value)
		}
	}
	return strings.Join(words, " ")
}
