"""What a labelled array means, by the Climate and Forecast (CF) conventions.

Every later stage speaks in these terms, and imports them from the module that has them. None
knows a file format or a producer.

    roles, role_words   what a dimension or coordinate stands for
    times, zones        lead times and valid times
    intervals           over which period a value was taken
    places, labels      positions, and matching labels
    rows                cases that lie along one dimension, as a sparse table's do
    units, storage      units, packing and missing values
    rounding            the step to which readings are rounded
    chunks              reading a variable piece by piece
    log                 what was assumed on the way
"""
