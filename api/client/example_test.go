package client_test

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/yakgate/yakgate/api/client"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The examples use the gateway in $YAKGATE_PROFILE. `yakgate dev` starts one, with
// an agent named dev-1, and prints where its profile is.
func mustConnect() *client.Client {
	profile, err := client.LoadProfile(os.Getenv("YAKGATE_PROFILE"))
	if err != nil {
		panic(err)
	}
	c, err := client.New(profile)
	if err != nil {
		panic(err)
	}
	return c
}

func Example() {
	profile, err := client.LoadProfile(os.Getenv("YAKGATE_PROFILE"))
	if err != nil {
		panic(err)
	}
	c, err := client.New(profile)
	if err != nil {
		panic(err)
	}
	defer c.Close()

	job, err := c.Run(context.Background(), &apiv1.EnqueueJobRequest{
		ServerId: "dev-1", Type: "SHELL", ArgsJson: `{"command": "echo hello"}`,
	})
	if err != nil {
		panic(err)
	}
	fmt.Print(job.GetState(), " ", job.GetResult().GetOutput())
	// Output: JOB_STATE_SUCCEEDED hello
}

// A key from your own records makes it safe to enqueue again after any crash.
func ExampleClient_Enqueue() {
	c, ctx := mustConnect(), context.Background()
	defer c.Close()

	req := &apiv1.EnqueueJobRequest{ServerId: "dev-1", Type: "SHELL", ArgsJson: `{"command": "true"}`, IdempotencyKey: "order-1042"}
	first, _ := c.Enqueue(ctx, req)
	again, err := c.Enqueue(ctx, req)
	fmt.Println(first.GetId() == again.GetId(), err)

	req.ArgsJson = `{"command": "false"}`
	_, err = c.Enqueue(ctx, req)
	if failure, ok := errors.AsType[*client.Error](err); ok {
		fmt.Println(failure.Code, failure.Retryable)
	}
	// Output:
	// true <nil>
	// ERR_CONFLICT false
}

func ExampleClient_WatchJob() {
	c, ctx := mustConnect(), context.Background()
	defer c.Close()

	job, err := c.Enqueue(ctx, &apiv1.EnqueueJobRequest{ServerId: "dev-1", Type: "SHELL", ArgsJson: `{"command": "seq 2; exit 3"}`})
	if err != nil {
		panic(err)
	}
	for update, err := range c.WatchJob(ctx, &apiv1.WatchJobRequest{Id: job.GetId()}) {
		if err != nil {
			panic(err)
		}
		fmt.Printf("%s", update.GetOutput().GetData())
		if update.GetJob() != nil {
			job = update.GetJob()
		}
	}
	fmt.Println(job.GetState(), job.GetResult().GetExitCode())
	// Output:
	// 1
	// 2
	// JOB_STATE_FAILED 3
}

func ExampleClient_WatchEvents() {
	c := mustConnect()
	defer c.Close()

	cursor := "" // keep it, to go on from there after a restart
	for event, err := range c.WatchEvents(context.Background(), &apiv1.WatchEventsRequest{
		Cursor: cursor, Filter: &apiv1.EventFilter{Types: []string{"AGENT_ENROLLED"}},
	}) {
		if err != nil {
			panic(err)
		}
		fmt.Println(event.GetType())
		cursor = event.GetCursor()
		break
	}
	fmt.Println(cursor != "")
	// Output:
	// AGENT_ENROLLED
	// true
}

func ExampleClient_ListAgents() {
	c := mustConnect()
	defer c.Close()

	for agent, err := range c.ListAgents(context.Background(), &apiv1.ListAgentsRequest{Selector: "env=dev"}) {
		if err != nil {
			panic(err)
		}
		fmt.Println(agent.GetName(), agent.GetState())
	}
	// Output: dev-1 AGENT_STATE_ONLINE
}
