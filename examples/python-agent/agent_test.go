// Package pythonagent tests the Python agent against the gateway.
package pythonagent

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func python(t *testing.T) string {
	for _, path := range []string{"/usr/bin/python3", filepath.Join(testbed.ToolsDir(t), "conda/bin/python3")} {
		if exec.Command(path, "-c", "import grpc, cryptography, google.protobuf").Run() == nil {
			return path
		}
	}
	t.Fatal("no Python has grpcio, protobuf and cryptography; `make test` installs them")
	return ""
}

func descriptors(t *testing.T) string {
	set := new(descriptorpb.FileDescriptorSet)
	for _, file := range []protoreflect.FileDescriptor{
		timestamppb.File_google_protobuf_timestamp_proto, durationpb.File_google_protobuf_duration_proto,
		agentv1.File_yakpanel_agent_v1_envelope_proto, agentv1.File_yakpanel_agent_v1_trust_proto,
		agentv1.File_yakpanel_agent_v1_host_proto, agentv1.File_yakpanel_agent_v1_command_proto,
		agentv1.File_yakpanel_agent_v1_session_proto, agentv1.File_yakpanel_agent_v1_service_proto,
	} {
		set.File = append(set.File, protodesc.ToFileDescriptorProto(file))
	}
	path := filepath.Join(t.TempDir(), "agent.binpb")
	check(os.WriteFile(path, must(proto.Marshal(set)), 0o600))
	return path
}

func TestThePythonAgentEnrolsRunsJobsAndComesBackAfterACrash(t *testing.T) {
	if testing.Short() {
		t.Skip("needs Python")
	}
	g, state := harness.Start(t), t.TempDir()
	cmd := exec.Command(python(t), "agent.py", "--descriptors", descriptors(t), "--state-dir", state, "--gateway", g.AgentAddr, "--name", "py")
	cmd.Env = []string{"YAK_AGENT_TOKEN=" + g.Token()}
	agent := testbed.StartCmd(t, cmd)
	agent.Await("the welcome", func() bool { return strings.Contains(agent.Log(), "connected as") })

	run := func(commandType, args, summary string) {
		t.Helper()
		job := g.Enqueue(&apiv1.EnqueueJobRequest{ServerId: "py", Type: commandType, ArgsJson: args, IdempotencyKey: args})
		agent.Await("the job to end", func() bool {
			job = must(g.Client.Jobs.GetJob(g.Context(), &apiv1.GetJobRequest{Id: job.GetId()}))
			return job.GetFinishedAt() != nil
		})
		if job.GetState() != apiv1.JobState_JOB_STATE_SUCCEEDED || !strings.Contains(job.GetResult().GetSummary(), summary) {
			t.Fatalf("got %v\n%s", job, agent.Log())
		}
	}
	run("PING", "{}", "in Python")
	run("NOTE_ADD", `{"text":"one"}`, "noted")
	agent.Restart()
	run("NOTE_ADD", `{"text":"two"}`, "noted")
	if notes := string(must(os.ReadFile(filepath.Join(state, "notes.txt")))); notes != "one\ntwo\n" {
		t.Fatalf("the notes are %q", notes)
	}
}
