package gateway

import (
	"os"
	"path/filepath"

	"github.com/yakgate/yakgate/gateway/internal/installline"
)

func (s *Server) newInstallLines() *installline.Service {
	c := &s.config
	program, _ := os.Executable() // Without it, only the data folder is searched for the agent's binaries.
	return installline.New(installline.Config{
		Store: s.store, Folder: filepath.Join(c.DataDir, "agents"), Program: program,
		Addresses: installline.Addresses{Public: c.AgentAddress, Listening: s.AgentAddr(), Hosts: c.Hosts},
	})
}
