fn main() -> std::process::ExitCode {
    segmentd::cli::main()
}
