package servers_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/servers"
)

func TestInstallCallsAptOnlyAsRootAndOnlyForWhatIsMissing(t *testing.T) {
	bin := t.TempDir()
	t.Setenv("PATH", bin)
	script := []byte("#!/bin/sh\necho \"$@\"\n")
	require.NoError(t, os.WriteFile(filepath.Join(bin, "apt-get"), script, 0o700))
	redis := slices.DeleteFunc(servers.Tools(), func(tool servers.Tool) bool { return tool.Name != servers.Redis })

	var calls strings.Builder
	require.NoError(t, servers.Install(t.Context(), redis, &calls))
	if os.Geteuid() == 0 {
		assert.Regexp(t, `update\n.*install -y .*redis-server\n$`, calls.String())
	} else {
		assert.Empty(t, calls.String())
	}

	calls.Reset()
	require.NoError(t, os.WriteFile(filepath.Join(bin, "redis-server"), script, 0o700))
	require.NoError(t, servers.Install(t.Context(), redis, &calls))
	assert.Empty(t, calls.String())
}
