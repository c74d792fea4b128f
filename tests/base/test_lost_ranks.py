"""Ranks that do not share a folder or fall silent. .ci/hosts does the same across a network."""


def test_a_folder_that_is_not_shared_is_refused_before_sampling(mpirun, tmp_path):
    for rank in "01":
        (tmp_path / rank).mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "0")
    mpirun(
        2,
        """
        import os, warnings, pytest
        from sewave._sampling import checkpoint
        from sewave._sampling.sampler import Sampler
        world, checkpoint._LAG = MPI.COMM_WORLD, 0.1
        sampler = Sampler(world, 1, None)

        warnings.simplefilter("error")  # one folder may have two names
        sampler.open(["0/parts", "link/parts"][world.rank], lambda kind: {})
        os.chdir(str(world.rank))  # and one name two folders
        with pytest.raises(ValueError, match="parts is not shared.* by rank 1 on"):
            sampler.open("parts", lambda kind: {})
        assert os.listdir("parts") == []
        """,
        cwd=tmp_path,
    )


def test_only_a_silent_rank_is_named_and_finished_samples_are_saved(mpirun, tmp_path):
    """The dispatcher's clock is moved by hand, so that no step depends on the machine's speed."""
    mpirun(
        2,
        """
        import types, warnings
        import numpy as np
        from problems import wave
        from sewave._base.parallel import wait_until
        from sewave._sampling import checkpoint, dispatch
        from sewave._sampling.sampler import Sampler
        from sewave._sampling.tally import Tally
        world, clock, both = MPI.COMM_WORLD, [0.0], np.arange(2)
        dispatch.time = types.SimpleNamespace(monotonic=lambda: clock[0])
        sampler = Sampler(world, 1, None)
        sampler.admit(wave())

        def run(steps, seconds, speaks):
            def work(indices, tick):
                for _ in range(steps):
                    clock[0] += seconds
                    if world.rank == 1 and speaks:
                        tick()
                    world.Barrier()
                    if world.rank == 0:
                        tick()
                    world.Barrier()
                return Tally.of(indices, {}, {})

            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                assert sorted(sampler.run(work, 1, both).samples) == [0, 1]
            return [str(warning.message) for warning in caught]

        assert run(100, 2.0, speaks=True) == []  # a long batch
        assert run(3, 500.0, speaks=False) == []  # long steps
        said = run(50, 2.0, speaks=False)
        if world.rank == 0:
            assert len(said) == 2
            for seconds, message in zip((32, 68), said):
                assert f"rank 1 on {MPI.Get_processor_name()} for {seconds} s" in message

        def stored():
            files = store._folder.glob("part-*.npz")
            return {int(sample) for file in files for sample in np.load(file)["samples"]}

        def deaf(indices, tick):
            if world.rank == 0:  # it answers only once the other has saved unasked
                wait_until(lambda: 1 in stored())
            return Tally.of(indices, {}, {})

        checkpoint._INTERVAL = 0.5
        store = sampler.open("parts", lambda kind: {})
        sampler.run(deaf, 1, both, store)
        assert stored() == {0, 1}
        """,
        cwd=tmp_path,
        timeout=120,
    )
