//go:build linux

package manual

import (
	"os"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

// withProgram returns a directory, and the start of a script that finds fedgate there.
func withProgram(t *testing.T) (dir, script string) {
	t.Helper()
	dir = t.TempDir()
	lab.Must(t, os.Symlink(lab.Binary(t), dir+"/fedgate"))
	return dir, "export PATH=$PWD:$PATH HOME=$PWD LC_ALL=C.UTF-8; "
}

func TestAnsiblePlay(t *testing.T) {
	t.Parallel()
	lab.Need(t, "ansible-playbook")
	g := startQuietGateway(t)
	g.Run(t, "junction", "add", "/proj/mercury", "127.0.0.2:/mercury")
	dir, script := withProgram(t)
	lab.Must(t, os.WriteFile(dir+"/play.yml", []byte(readPage(t, "docs/tasks/scripting.md").blocks(t, "yaml")[0]), 0o644))
	lab.Must(t, os.WriteFile(dir+"/hosts", []byte("[gateways]\nlocalhost ansible_connection=local ansible_become=false ansible_python_interpreter=/usr/bin/python3\n"), 0o644))
	script += "ANSIBLE_REMOTE_TMP=$PWD/tmp ansible-playbook -i hosts play.yml"

	lab.WantMatches(t, typeAt(t, g, dir, script), `(changed: .*\n){3}`, `changed=1 .*failed=0`)
	lab.WantMatches(t, g.Run(t, "ls", "-R"), `/archive/mercury +->`, `/proj/ +\(nosuid,nodev\)`, `/proj/apollo +->`, `/proj/mercury +-> +link`)
	history := g.Run(t, "log")
	lab.WantMatches(t, typeAt(t, g, dir, script), `(ok: .*\n){3}`, `changed=0 .*failed=0`)
	if now := g.Run(t, "log"); now != history {
		t.Errorf("the second run made a change:\n%s", now)
	}
}

func TestCompletionInBash(t *testing.T) {
	t.Parallel()
	g := startQuietGateway(t)
	g.Run(t, "junction", "add", "/proj/apollo", "127.0.0.2:/a")
	dir, script := withProgram(t)
	script += `set +e; . /usr/share/bash-completion/bash_completion || exit; . <(fedgate completion bash)
		tab() { COMP_WORDS=("$@") COMP_CWORD=$(($#-1)) COMP_LINE="$*"; COMP_POINT=${#COMP_LINE}; __start_fedgate 2>/dev/null; echo "${COMPREPLY[@]}"; }
		tab fedgate mv /p; tab fedgate mv /proj/; tab fedgate drain 1`
	lab.WantLines(t, typeAt(t, g, dir, script), "/proj/", "/proj/apollo", "127.0.0.2")
}
