package ids

var NewSnowflakeGeneratorOn = newSnowflakeGenerator
