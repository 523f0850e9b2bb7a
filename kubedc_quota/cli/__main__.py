from kubedc_quota.cli.main import main

main()
