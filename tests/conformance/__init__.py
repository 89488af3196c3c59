"""The laws that every predictor, option and public method obeys.

``options.py``     the options and their levels, and the combinations that ``fit`` refuses
``covering.py``    a few seeded cases that hold every allowed pair of levels
``studies.py``     a small cohort for each case, and ``cases.py`` its estimator
``calls.py``       how to call each public name, and ``answers.py`` its result as numbers
``laws/``          the laws, each written once over those calls
``exceptions.py``  where a law does not hold, and why
``plan.py``        which laws and calls each case gets

``test_laws.py`` fits each case once and reports all that it violates. By default the costly calls
and the laws that need another fit take turns over the cases. The long mode tries every law and
every call on every case, with richer cases and larger cohorts, and takes far longer::

    SKJOINT_LONG=1,2,3 pytest tests/conformance/test_laws.py

To try some laws alone, on all the cases or on one::

    SKJOINT_LAWS=closure,units pytest tests/conformance/test_laws.py -k joint-0-12
"""
