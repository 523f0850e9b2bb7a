// A small Python language host for the Pulumi that we build from Go modules, where the official one is not to be had.
// It knows the pip toolchain only. An official Pulumi never uses it.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"

	rpc "github.com/pulumi/pulumi/sdk/v3/proto/go"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/emptypb"
)

// The program's exit code when it has shown its own error.
const alreadyReported = 32

type host struct {
	rpc.UnimplementedLanguageRuntimeServer
	engine string
}

func main() {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	server := grpc.NewServer()
	rpc.RegisterLanguageRuntimeServer(server, &host{engine: os.Args[len(os.Args)-1]})
	fmt.Println(listener.Addr().(*net.TCPAddr).Port)
	go server.Serve(listener)

	interrupted := make(chan os.Signal, 1)
	signal.Notify(interrupted, os.Interrupt)
	<-interrupted
}

func (*host) GetPluginInfo(context.Context, *emptypb.Empty) (*rpc.PluginInfo, error) {
	return &rpc.PluginInfo{Version: "0.1.0"}, nil
}

// The toolchain installs the one plugin that we need, so none is named here.
func (*host) GetRequiredPackages(
	_ context.Context, request *rpc.GetRequiredPackagesRequest,
) (*rpc.GetRequiredPackagesResponse, error) {
	_, err := interpreter(request.Info)
	return &rpc.GetRequiredPackagesResponse{}, err
}

func (h *host) Run(ctx context.Context, request *rpc.RunRequest) (*rpc.RunResponse, error) {
	python, err := interpreter(request.Info)
	if err != nil {
		return nil, err
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	if request.Config == nil {
		request.Config = map[string]string{} // The SDK cannot read "null".
	}
	config, _ := json.Marshal(request.Config)
	secretKeys, _ := json.Marshal(append([]string{}, request.ConfigSecretKeys...))

	program := exec.CommandContext(ctx, python, "-u", self+"-exec",
		"--monitor", request.MonitorAddress,
		"--engine", h.engine,
		"--project", request.Project,
		"--root_directory", request.Info.RootDirectory,
		"--stack", request.Stack,
		"--pwd", request.Pwd,
		"--dry_run", strconv.FormatBool(request.DryRun),
		"--parallel", strconv.Itoa(int(request.Parallel)),
		"--organization", request.Organization,
		request.Info.EntryPoint)
	program.Env = append(os.Environ(), "PULUMI_CONFIG="+string(config), "PULUMI_CONFIG_SECRET_KEYS="+string(secretKeys))
	program.Stdout, program.Stderr = os.Stdout, os.Stderr

	var exit *exec.ExitError
	if err := program.Run(); errors.As(err, &exit) && exit.ExitCode() == alreadyReported {
		return &rpc.RunResponse{Bail: true}, nil
	} else if err != nil {
		return &rpc.RunResponse{Error: "the program failed: " + err.Error()}, nil
	}
	return &rpc.RunResponse{}, nil
}

// Like the official host, use the project's virtualenv, and make it from requirements.txt when it is missing.
func interpreter(info *rpc.ProgramInfo) (string, error) {
	virtualenv := info.Options.GetFields()["virtualenv"].GetStringValue()
	if virtualenv == "" {
		return "python3", nil
	}
	if !filepath.IsAbs(virtualenv) {
		virtualenv = filepath.Join(info.RootDirectory, virtualenv)
	}
	python := filepath.Join(virtualenv, "bin", "python")
	if _, err := os.Stat(virtualenv); err == nil {
		return python, nil
	}
	for _, arguments := range [][]string{
		{"python3", "-m", "venv", virtualenv},
		{python, "-m", "pip", "install", "--quiet", "-r", "requirements.txt"},
	} {
		step := exec.Command(arguments[0], arguments[1:]...)
		step.Dir = info.ProgramDirectory
		if output, err := step.CombinedOutput(); err != nil {
			os.RemoveAll(virtualenv)
			return "", fmt.Errorf("cannot make the virtualenv %s: %w\n%s", virtualenv, err, output)
		}
	}
	return python, nil
}
