fn main() -> std::process::ExitCode {
    axisgate::main()
}
